import copy

import pytest
import torch
from torch.func import functional_call

from o3dsp_torch import O3DSP, O3DSPState, SurfaceTracker

from helpers import PERIOD, STD, frame_near, photons, random_state, step_scene


def test_gradcheck_through_parameters_state_and_photon_times():
    layer = O3DSP(PERIOD, STD, learnable=True, newcomer_prob=0.01).double()
    state = random_state(3, 4, dtype=torch.float64)
    frame, names = frame_near(state), [name for name, _ in layer.named_parameters()]
    empty = frame.isnan()

    def outputs(times, mean, variance, prob, *values):
        times, before = torch.where(empty, torch.nan, times), O3DSPState(mean, variance, prob)
        after = functional_call(layer, dict(zip(names, values, strict=True)), (times, before))
        return after.mean, after.variance / 1e3, after.signal_prob

    inputs = [
        value.detach().clone().requires_grad_() for value in (frame.nan_to_num(), *state, *layer.parameters())
    ]
    assert empty.any()
    assert torch.autograd.gradcheck(outputs, inputs)
    assert torch.autograd.gradcheck(
        lambda times, *fields: layer.log_likelihood(torch.where(empty, torch.nan, times), fields), inputs[:4]
    )


@pytest.mark.parametrize("kind", [O3DSP, SurfaceTracker])
def test_gradients_are_finite_with_empty_and_infinite_pixels(kind):
    layer, frames = kind(PERIOD, STD, learnable=True), photons(step_scene(), 14)
    frames[:, 0], frames[:, 1], frames[3] = torch.nan, torch.inf, torch.nan
    maps, state = layer.scan(frames.requires_grad_())
    (sum(field.mean() for field in maps) - layer.log_likelihood(frames[0], state).mean()).backward()
    for name, tensor in [("frames", frames), *layer.named_parameters()]:
        assert tensor.grad.isfinite().all(), name
        assert tensor.grad.any(), name
    assert not frames.grad[~frames.isfinite()].any()


@pytest.mark.parametrize("raw", [-1e6, 1e6])
def test_parameters_cannot_leave_their_range(raw):
    layer = O3DSP(PERIOD, STD, learnable=True)
    for parameter in layer.parameters():
        parameter.data.view(-1)[0] = raw
    values = layer.current_values()
    assert min(values.values()) > 0
    assert max(values["stay_prob"], values["signal_rate"]) <= 1
    assert all(field.isfinite().all() for field in layer.advance(photons(step_scene(), 10)))


def test_learnable_starts_at_the_given_values():
    given = {"walk_variance": 33.0, "stay_prob": 0.7, "signal_rate": 0.02}
    assert O3DSP(PERIOD, STD, learnable=True, **given).current_values() == pytest.approx(
        {"pulse_std": STD, **given}, rel=1e-4
    )


def test_learned_values_reach_the_fused_path_at_once():
    layer, frames = O3DSP(PERIOD, STD, learnable=True), photons(step_scene(), 8).double()
    plain = copy.copy(layer)  # with the same parameters
    plain.backend = "torch"
    for _ in range(2):
        for parameter in layer.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
        with torch.no_grad():
            assert layer.runs_fused(frames)
            fused = layer.scan(frames)[0]
        torch.testing.assert_close(fused, plain.scan(frames)[0], rtol=1e-5, atol=1e-6)
