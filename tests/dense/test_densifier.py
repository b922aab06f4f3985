"""`Densifier` on scenes of a kind that it was not trained on."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn import functional
from zone_views import BINS, WIDTH, counts_of, picture, scene

from o3dsp_torch import (
    O3DSP,
    Camera,
    Densifier,
    InputError,
    OdometryFilter,
    Pulse,
    PyramidFilter,
    Timing,
    load_filter,
)
from o3dsp_torch.data.zones import random_view
from o3dsp_torch.training.dense import trained

LAYER = PyramidFilter(float(BINS), WIDTH)
SCENES = [scene(seed=seed) for seed in range(4)]
TRUTH = np.stack([tof for tof, _ in SCENES])
GUIDES = torch.stack([picture(albedo) for _, albedo in SCENES])


def state_of(layer=LAYER, **light):
    return layer.forward_counts(torch.stack([counts_of(*x, **light) for x in SCENES]))


def error(tof, truth=TRUTH):
    return np.abs(tof.numpy() - truth).mean()


def interpolated(state, scale=8):
    return functional.interpolate(LAYER.estimate(state).tof[:, None], scale_factor=scale, mode="bilinear")[
        :, 0
    ]


@pytest.mark.parametrize(("returns", "gain"), [(1e4, 0.5), (30, 0.9)], ids=["bright", "dim"])
def test_it_errs_less_than_interpolation_and_less_again_with_a_guide(returns, gain):
    state = state_of(returns=returns, ambient=3 * returns)
    plain, guided = Densifier(LAYER, 8)(state), Densifier(LAYER, 8)(state, GUIDES)
    assert error(guided.tof) < 0.85 * error(plain.tof) < 0.85 * gain * error(interpolated(state))
    for dense in (plain, guided):
        assert np.mean(abs(dense.tof.numpy() - TRUTH) < 2 * dense.std.numpy()) > 0.85
        assert (dense.presence > 0.5).float().mean() > 0.99


@pytest.mark.xfail(reason="std allows for a real sensor's blur and calibration", strict=True)
def test_std_is_not_too_large_for_an_ideal_sensor():
    dense = Densifier(LAYER, 8)(state_of(), GUIDES)
    assert np.mean(abs(dense.tof.numpy() - TRUTH) < 2 * dense.std.numpy()) < 0.995


def test_a_useless_guide_is_no_worse_than_none():
    state, densifier = state_of(), Densifier(LAYER, 8)
    plain = densifier(state).tof
    for level in (0.0, 0.6):
        torch.testing.assert_close(
            densifier(state, torch.full((3, 64, 64), level)).tof, plain, rtol=0, atol=0.02
        )
    for guide in (0.02 * torch.rand(4, 3, 64, 64), GUIDES.roll(1, 0), GUIDES.flip(-1), GUIDES.roll(16, -1)):
        assert error(densifier(state, guide).tof) < 1.05 * error(plain)


@pytest.mark.parametrize("seed", range(4))
def test_no_point_floats_between_two_surfaces(seed):
    rng = np.random.default_rng(seed)
    near, gap, zones, scale = rng.uniform(20, 60), rng.uniform(12, 50), *rng.integers(2, 9, 2)
    is_near = ndimage.gaussian_filter(rng.standard_normal((zones * scale,) * 2), scale / 2) > 0
    tof = np.where(is_near, near, near + gap)
    state = LAYER.forward_counts(counts_of(tof, np.ones_like(tof), zones))
    found = Densifier(LAYER, int(scale))(state, torch.rand(3, *tof.shape)).tof
    assert torch.minimum((found - near).abs(), (found - near - gap).abs()).max() < 3 * WIDTH


def test_a_pulses_tail_and_a_late_zero_are_taken_for_no_surface():
    times = np.arange(-10, 60, 0.25)
    shape = (
        0.6 * np.exp(-0.5 * (times / WIDTH) ** 2) / WIDTH / 2.507
        + 0.4 * (times > 0) * np.exp(-abs(times) / 6) / 6
    )
    layer = PyramidFilter(float(BINS), pulse=Pulse.from_histogram(shape, 0.25))
    tailed = Densifier(layer, 8, time_offset=12.0)(state_of(layer, tail=0.4, zero=12.0))
    assert error(tailed.tof - 12) < 1.5 * error(Densifier(LAYER, 8)(state_of()).tof)


def test_the_sky_and_a_dead_sensor_have_no_presence():
    tof, albedo = scene()
    tof[:20] = np.inf
    dense = Densifier(LAYER, 8)(LAYER.forward_counts(counts_of(tof, albedo)))
    assert (dense.presence[:16] < 0.5).all() and (dense.presence[24:] > 0.5).float().mean() > 0.99
    dead = Densifier(LAYER, 8)(LAYER.forward_counts(torch.zeros(3, 4, BINS)))
    assert dead.presence.max() < 0.5 and all(x.isfinite().all() for x in dead)


def test_it_gains_from_the_memory_and_follows_a_jump():
    states = [None]
    for seed in range(12):
        states.append(
            LAYER.forward_counts(counts_of(*SCENES[0], returns=5, ambient=30, seed=seed), states[-1])
        )
    first, last = (error(Densifier(LAYER, 8)(states[k]).tof, TRUTH[0]) for k in (1, -1))
    assert last < 0.7 * first
    fresh = LAYER.forward_counts(counts_of(*SCENES[1]))
    jumped = LAYER.forward_counts(counts_of(*SCENES[1]), LAYER.forward_counts(counts_of(*SCENES[0])))
    assert error(Densifier(LAYER, 8)(jumped).tof, TRUTH[1]) < 1.1 * error(
        Densifier(LAYER, 8)(fresh).tof, TRUTH[1]
    )


@pytest.mark.parametrize(("shape", "scale"), [((1, 1), 1), ((2, 5), 3), ((3, 3), 15)])
def test_any_array_and_scale_in_a_batch_on_any_device(shape, scale, dtype):
    counts = torch.stack([counts_of(*x)[: shape[0], : shape[1]] for x in SCENES]).to(dtype)
    moving = OdometryFilter(LAYER, Camera.from_fov(shape, 40), Timing(1e-10))
    state = moving.forward_counts(counts.unflatten(0, (2, 2)))
    guide = torch.rand(2, 2, 3, *np.multiply(shape, scale))
    both = Densifier(moving, scale)(state, guide)
    one = Densifier(LAYER, scale)(LAYER.forward_counts(counts[3]), guide[1, 1])
    assert both.tof.dtype == dtype and both.tof.shape == (2, 2, *guide.shape[-2:])
    assert (both.tof[1, 1] - one.tof).abs().median() < 1e-2
    with torch.device("meta"):
        layer = PyramidFilter(float(BINS), WIDTH)
        assert Densifier(layer, scale)(layer.forward_counts(torch.empty(*shape, BINS))).std.is_meta


def test_gradients_match_finite_differences_and_reach_the_weights():
    counts, guide = counts_of(*scene(16), 4).double(), picture(scene(16)[1]).double() * 0.9
    densifier, weights = Densifier(LAYER, 4, learnable=True), torch.rand(16, 16, dtype=torch.float64)
    maps = LAYER.all_maps(LAYER.forward_counts(counts))

    def total(counts, guide):
        return (densifier(LAYER.forward_counts(counts), guide, maps).tof * weights).sum()

    steps = torch.randn_like(counts) * (counts > 300), torch.randn_like(guide)
    total(counts.requires_grad_(), guide.requires_grad_()).backward()
    assert densifier.network.rounds[0][0].weight.grad.abs().sum() > 0
    with torch.no_grad():
        by_counts = (total(counts + 1e-3 * steps[0], guide) - total(counts - 1e-3 * steps[0], guide)) / 2e-3
        by_guide = (total(counts, guide + 1e-6 * steps[1]) - total(counts, guide - 1e-6 * steps[1])) / 2e-6
    assert (counts.grad * steps[0]).sum().item() == pytest.approx(by_counts.item(), rel=0.02)
    assert (guide.grad * steps[1]).sum().item() == pytest.approx(by_guide.item(), rel=0.01)


def test_training_lowers_its_loss_and_its_weights_load_again(tmp_path):
    densifier, views = Densifier(LAYER, 8, weights=None), [random_view((5, 2), LAYER)]
    losses = list(trained(densifier.network, views, 30, 1, 1e-2, 0))
    assert np.mean(losses[-5:]) < 0.8 * losses[0]
    densifier.save(tmp_path / "mine.ckpt")
    torch.testing.assert_close(
        Densifier(LAYER, 2, weights=tmp_path / "mine.ckpt").state_dict(), densifier.state_dict()
    )
    with pytest.raises(InputError, match="give it to Densifier"):
        load_filter(tmp_path / "mine.ckpt", 100.0, 1.0)


def test_bad_input_gets_a_clear_error():
    state, densifier = LAYER.forward_counts(counts_of(*SCENES[0])), Densifier(LAYER, 8)
    for guide in (
        torch.zeros(3, 60, 64),
        torch.zeros(64, 64, 3),
        torch.zeros(64, 64),
        torch.zeros(2, 3, 64, 64),
    ):
        with pytest.raises(ValueError, match=r"guide must be \(channels, 64, 64\)"):
            densifier(state, guide)
    for guide in (torch.full((1, 64, 64), 200.0), torch.zeros(1, 64, 64, dtype=torch.uint8)):
        with pytest.raises((ValueError, TypeError), match="divide bytes by 255"):
            densifier(state, guide)
    with pytest.raises(TypeError, match="must be a PyramidFilter"):
        Densifier(O3DSP(100.0, 1.0), 4)
    with pytest.raises(InputError, match="lower the scale"):
        Densifier(LAYER, 10**5)(state)
