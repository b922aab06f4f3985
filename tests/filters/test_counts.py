"""`forward_counts`, for every filter."""

import math

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from o3dsp_torch import O3DSP, PooledHistogram, Pulse, PyramidFilter, SurfaceTracker

from helpers import FILTERS, assert_same, cube, gross, photons, step_scene

BINS, WIDTH = 128.0, 1.5
TRUTH = step_scene(16, 18) / 20
each_filter = pytest.mark.parametrize("kind", FILTERS)
each_backend = pytest.mark.parametrize("backend", ["torch", "fused"])


@each_filter
@each_backend
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 3), (2, 3, 5, 1, 700), (0, 4, 4, 20)])
def test_any_shape(kind, backend, shape):
    layer, counts = kind(BINS, WIDTH, backend=backend), torch.poisson(torch.rand(shape))
    original = counts.clone()
    state = layer.forward_counts(counts, layer.forward_counts(counts))
    assert all(field.shape == shape[:-1] and field.isfinite().all() for field in layer.estimate(state))
    assert torch.equal(counts, original)


@each_filter
@pytest.mark.parametrize("returns", [30, 1e4, 3e7])
def test_finds_the_scene_from_few_photons_to_millions(kind, returns):
    layer = kind(BINS, WIDTH)
    found = layer.estimate(layer.forward_counts(cube(TRUTH, returns, returns)))
    error = found.tof.numpy() - TRUTH
    assert abs(error).max() < 0.15 + 6 * WIDTH / returns**0.5
    assert abs(error.mean()) < 0.06
    assert found.signal_prob.median() == pytest.approx(0.5, abs=0.1)
    assert found.presence.min() > 0.9
    if kind is not PooledHistogram:
        assert np.mean(abs(error) < 1.96 * found.std.numpy()) > 0.88


@pytest.mark.parametrize("kind", [O3DSP, PooledHistogram])
def test_the_backends_agree(kind):
    counts = cube(np.stack([TRUTH, TRUTH - 9]), 8, 20, 300).double()
    counts = counts * (1 + 0.1 * torch.rand_like(counts))
    fused, plain = (kind(300.0, 4.0, backend=name).forward_counts(counts) for name in ("fused", "torch"))
    torch.testing.assert_close(fused, plain)


@each_filter
@each_backend
def test_what_is_no_count_is_no_photon(kind, backend):
    layer, counts = kind(BINS, WIDTH, backend=backend), cube(TRUTH, 20, 5)
    junk = torch.tensor([math.nan, math.inf, -math.inf, -3.0])[torch.randint(4, counts.shape)]
    assert_same(layer.forward_counts(torch.where(counts == 0, junk, counts)), layer.forward_counts(counts))


def taking_turns(kind):
    layer, state = kind(BINS, WIDTH), None
    frames = photons(TRUTH, 60, detect=0.1, pulse=Pulse.gaussian(WIDTH), period=BINS)
    for count in (1, 3, 60):
        state = layer.advance(frames[:count], layer.forward_counts(cube(TRUTH, 500, 300, seed=count), state))
        yield layer.estimate(state)


@each_filter
def test_frames_and_histograms_take_turns(kind):
    for found in taking_turns(kind):
        assert gross(found.tof, TRUTH, WIDTH) < (0.3 if kind is O3DSP else 0.001)  # it loses the step


@pytest.mark.parametrize("kind", FILTERS)
def test_no_surface_is_lost_when_frames_follow_a_histogram(kind):
    assert all(found.presence.min() > 0.5 for found in taking_turns(kind))


def test_one_photon_in_a_histogram_is_the_papers_update():
    layer = O3DSP(BINS, WIDTH, stay_prob=0.6)
    state = layer.advance(photons(TRUTH, 40, pulse=Pulse.gaussian(WIDTH), period=BINS).double())
    bins = ((state.mean + 2 * torch.randn_like(state.mean)) * 10).long()
    counts = torch.nn.functional.one_hot(bins, 1280).double()
    torch.testing.assert_close(
        layer.forward_counts(counts, state), layer((bins.double() + 0.5) / 10, state), rtol=0.02, atol=0.005
    )


def test_the_histogram_counts_what_it_would_of_the_frames():
    frames = photons(TRUTH, 50, pulse=Pulse.gaussian(WIDTH), period=BINS)
    counts = (frames[..., None].floor() == torch.arange(128)).sum(0).float()
    layer = PooledHistogram(BINS, WIDTH, bins=32)
    assert_same(layer.forward_counts(counts), layer.advance(frames))
    assert PooledHistogram(BINS, WIDTH, bins=77).forward_counts(counts).counts.sum() == pytest.approx(
        counts.sum()
    )


def test_the_pyramids_gradient_follows_photons_that_move_to_the_next_bin():
    """It takes its candidates and its background as constants, so it is near the finite difference."""
    layer, counts = PyramidFilter(BINS, WIDTH), cube(TRUTH[:6, :6], 400, 100).double()
    later = counts.roll(1, -1) - counts

    def tof(share):
        return layer.estimate(layer.forward_counts(counts + share * later)).tof.mean()

    (slope,) = torch.autograd.grad(tof(share := torch.tensor(0.3, requires_grad=True)), share)
    assert slope.item() == pytest.approx((tof(0.4) - tof(0.2)).item() / 0.2, rel=0.15)
    assert slope.item() == pytest.approx(1, rel=0.15)
    blank = torch.zeros_like(counts, requires_grad=True)
    sum(field.sum() for field in layer.estimate(layer.forward_counts(blank))).backward()
    assert blank.grad.isfinite().all()


@pytest.mark.parametrize("kind", [O3DSP, SurfaceTracker, PooledHistogram])
def test_gradients_match_finite_differences(kind):
    layer, counts = kind(32.0, WIDTH), cube(TRUTH[:3, :4] / 5, 40, 10, 32).double()
    counts = (counts + 0.2 + torch.rand_like(counts)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: layer.estimate(layer.forward_counts(x)).tof, counts, fast_mode=True
    )
    blank = torch.zeros_like(counts, requires_grad=True)
    sum(field.sum() for field in layer.estimate(layer.forward_counts(blank))).backward()
    assert blank.grad.isfinite().all()


@each_filter
def test_nothing_depends_on_the_counts_values(kind):
    """So the cost follows the bins, and no device has to wait."""
    layer = kind(BINS, WIDTH)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer.forward_counts(torch.empty(2, 5, 6, 100))[0].shape[-2:] == (5, 6)


@each_filter
def test_errors_say_what_was_expected(kind):
    layer = kind(BINS, WIDTH)
    with pytest.raises(TypeError, match=r"\.float\(\)"):
        layer.forward_counts(torch.ones(3, 3, 8, dtype=torch.int32))
    with pytest.raises(ValueError, match=r"H, W, bins\).*\(3, 8\)"):
        layer.forward_counts(torch.ones(3, 8))
    with pytest.raises(ValueError, match="state=None"):
        layer.forward_counts(torch.ones(3, 4, 8), layer(torch.zeros(3, 3)))


def mapped(*cubes, **keywords):
    layer, state = PyramidFilter(float(cubes[0].shape[-1]), **{"pulse_std": WIDTH, **keywords}), None
    for counts in cubes:
        state = layer.forward_counts(counts, state)
    return layer.estimate(state), layer.extra_maps(state)


def test_nine_zones_keep_nine_ranges_and_follow_a_jump_at_once():
    first, second = (np.random.default_rng(seed).uniform(20, 30, (3, 3)) for seed in (1, 2))
    before, after = (cube(tof, 8e5, 2e4) for tof in (first, second))
    assert abs(mapped(before)[0].tof.numpy() - first).max() < 0.05
    assert abs(mapped(before, before, before, after)[0].tof.numpy() - second).max() < 0.05


def test_after_a_jump_each_of_nine_zones_is_within_its_std():
    first, second = (np.random.default_rng(seed).uniform(20, 30, (3, 3)) for seed in (1, 2))
    estimate = mapped(*[cube(first, 8e5, 2e4)] * 3, cube(second, 8e5, 2e4))[0]
    assert (abs(estimate.tof.numpy() - second) < 3 * estimate.std.numpy()).all()
    assert estimate.std.max() < 0.5 * WIDTH


@pytest.mark.parametrize("gap", [6.0, 11.0, 50.0])
def test_a_zone_with_two_surfaces_reports_the_stronger_and_no_blend(gap):
    near = np.array([[3e4, 7e4, 2e4, 6e4]])
    counts = cube(np.full((1, 4), 30.0), near, 1e4) + cube(np.full((1, 4), 30 + gap), 1e5 - near, 0)
    estimate, extras = mapped(counts)
    assert abs(estimate.tof.numpy() - np.where(near > 5e4, 30, 30 + gap)).max() < 0.3
    if gap > 6 * WIDTH:
        assert abs(extras["second_tof"].numpy() - np.where(near > 5e4, 30 + gap, 30)).max() < 0.3
        assert extras["second_presence"].min() > 0.5


def test_pools_a_faint_scene_and_leaves_no_spike():
    truth = step_scene(32, 32) / 4
    estimate = mapped(cube(truth, 2, 80, 600))[0]
    assert gross(estimate.tof, truth, WIDTH) < 0.04
    assert ((estimate.tof - 200).abs().minimum((estimate.tof - 435).abs()) < 25).all()


@pytest.mark.parametrize("photons", [300, 1e6])
def test_a_floor_of_any_shape_is_no_surface(photons):
    times = torch.arange(256.0)
    for floor in (torch.exp(-times / 60), times * torch.exp(-times / 25), (times < 110).float()):
        counts = torch.poisson((photons * floor / floor.sum()).expand(12, 12, -1))
        assert (mapped(counts)[0].presence > 0.5).float().mean() < 0.01


@pytest.mark.parametrize("std", [0.15, 3.0], ids=["within a bin", "wider than told"])
def test_std_stays_honest_when_photons_are_not_the_limit(std):
    truth = np.random.default_rng(0).uniform(20, 100, (8, 8))
    counts = cube(truth, 1e6, 1e4, std=std) + (cube(truth + 3, 3e5, 0, std=std) if std > 1 else 0)
    estimate = mapped(counts, pulse_std=min(std, WIDTH))[0]
    assert np.mean(abs(estimate.tof.numpy() - truth) < 1.96 * estimate.std.numpy()) > 0.88
    assert estimate.std.median() < 1.5


def test_reflectivity_is_in_counts():
    returns = np.where(TRUTH < 50, 9000.0, 1000.0)
    extras = mapped(cube(TRUTH, returns, 2000))[1]
    np.testing.assert_allclose(extras["reflectivity"], returns, rtol=0.15)
    assert extras["ambient"].median() == pytest.approx(2000, rel=0.05)


def test_clutter_and_per_pixel_delays():
    delays = torch.empty(TRUTH.shape).uniform_(-4, 4)
    glass = cube(10 + delays, 3000, 0)
    counts = cube(TRUTH + delays.numpy(), 100, 200) + cube(10 + delays, 3000, 0, seed=1)
    estimate = mapped(counts, pulse_std=None, pulse=Pulse.gaussian(WIDTH, delays), clutter=glass)[0]
    assert abs(estimate.tof.numpy() - TRUTH).max() < 1
