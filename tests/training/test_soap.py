import torch

from o3dsp_torch.training.soap import Soap


def test_it_solves_a_badly_conditioned_regression_where_adam_is_slow():
    mix = torch.logspace(0, -1.5, 8)[:, None] * torch.linalg.qr(torch.randn(8, 8)).Q
    wanted, errors = torch.randn(4, 8), {}
    for kind in (Soap, torch.optim.Adam):
        weight = torch.zeros(4, 8, requires_grad=True)
        optimizer = kind([weight], 0.03, betas=(0.9, 0.9))
        for step in range(400):
            optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / 400)
            optimizer.zero_grad()
            misses = torch.randn(64, 8) @ mix @ (weight - wanted).T + 0.05 * torch.randn(64, 4)
            misses.square().mean().backward()
            optimizer.step()
        errors[kind] = float((weight.detach() - wanted).norm() / wanted.norm())
    assert errors[Soap] < 0.05 < 0.15 < errors[torch.optim.Adam]
