"""The pyramid's state against its closed form, written out in NumPy."""

import numpy as np
import pytest
import torch

from o3dsp_torch import InputError, Pulse, PyramidFilter

from helpers import assert_same, real_photons

each_backend = pytest.mark.parametrize("backend", ["torch", "fused"])


def settled(layer, state):
    return layer.coast(state, 1)  # which counts any pending frames


def closed_form(frames, period, cells, memories):
    """Counts (memories, cells, H, W), exposure and age."""
    ages = np.arange(len(frames))[::-1]
    weights = (1 - 1 / np.asarray(memories, float)[:, None]) ** ages
    grid = np.linspace(0, period, cells)[:, None, None]
    triangles = np.nan_to_num(1 - abs(frames[:, None] - grid) / grid[1]).clip(0)
    return np.einsum("mn,nchw->mchw", weights, triangles), weights.sum(1), weights @ ages


@each_backend
@pytest.mark.parametrize("seed", range(5))
def test_any_split_of_the_frames_gives_the_closed_form(backend, seed):
    rng = np.random.default_rng(seed)
    period, shape, count = rng.uniform(9, 90), rng.integers(1, 6, 2), int(rng.integers(1, 900))
    layer = PyramidFilter(period, 1.0, ("auto", 0, 0.3, 0.02, "auto")[seed], weights=None, backend=backend)
    frames = np.where(rng.random((count, *shape)) < 0.6, period * rng.random((count, *shape)), np.nan)
    state = None
    for part in np.split(frames, np.sort(rng.integers(count, size=4))):
        state = layer.advance(torch.from_numpy(part).float(), state)
    state = settled(layer, state)
    counts, exposure, age = closed_form(frames, period, state.counts.shape[1], layer.memories)
    np.testing.assert_allclose(state.counts, counts, rtol=2e-4, atol=2e-4)
    np.testing.assert_allclose(state.exposure[:, 0, 0], exposure, rtol=2e-4)
    np.testing.assert_allclose(state.age[:, 0, 0], age, rtol=2e-4, atol=1e-6)


@each_backend
def test_coasting_fades_the_photons_but_adds_no_exposure(backend):
    layer, frames = PyramidFilter(40.0, 1.0, weights=None, backend=backend), 40 * torch.rand(30, 2, 3)
    gap = settled(layer, layer.advance(frames[20:], layer.coast(layer.advance(frames[:20]), 50)))
    dark = torch.cat([frames[:20], torch.full((50, 2, 3), torch.nan), frames[20:]])
    torch.testing.assert_close(gap.counts, settled(layer, layer.advance(dark)).counts)
    torch.testing.assert_close(gap.exposure, gap.counts.sum(1))


@pytest.mark.parametrize("bins", [7, 33, 400])
def test_a_histogram_counts_as_photons_spread_evenly_over_each_bin(bins):
    pulse, counts = Pulse.gaussian(1.0, 3 * torch.rand(2, 2)), torch.poisson(torch.full((2, 2, bins), 5.0))
    state = PyramidFilter(50.0, pulse=pulse, weights=None).forward_counts(counts)
    grid, times = np.linspace(0, 50, state.counts.shape[1]), (np.arange(200 * bins) + 0.5) / (4 * bins)
    places = times[:, None] - pulse.offsets[0].numpy()[..., None, None]
    triangles = (1 - abs(places - grid) / grid[1]).clip(0)
    expected = np.einsum("hwt,hwtc->chw", counts.numpy().repeat(200, -1) / 200, triangles)
    np.testing.assert_allclose(state.counts[0], expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("motion", ["auto", 0])
def test_after_millions_of_frames_counts_still_add_up_and_none_is_denormal(motion):
    layer, state = PyramidFilter(60.0, 1.0, motion), None
    frames = real_photons(np.full((2, 2), 20.0), 0.4, 0.2, 96_000, 60.0)
    frames[:, 0, 0] = torch.nan
    for turn in range(60):
        state = layer.advance(frames, layer(torch.full((2, 2), 45.0)) if turn == 0 else state)
    state, rate = settled(layer, state), frames[:, 1, 1].isfinite().float().mean().item()
    assert (state.counts.sum(1) / state.exposure)[-1, 1, 1] == pytest.approx(rate, rel=0.02)
    assert state.counts[state.counts > 0].min() > torch.finfo().tiny
    assert abs(layer.estimate(state).tof[1] - 20).max() < 0.05


def test_two_streams_can_go_on_from_one_state():
    layer, frames = PyramidFilter(40.0, 1.0, weights=None), 40 * torch.rand(3, 9, 2, 3)
    state = layer.advance(frames[0])
    first, second = layer.advance(frames[1], state), layer.advance(frames[2], state)
    assert_same(first, layer.advance(frames[:2].flatten(0, 1)))
    assert_same(second, layer.advance(frames[::2].flatten(0, 1)))


def test_a_still_scan_keeps_one_memory_and_no_state_takes_over_32_bytes_a_pulse_width():
    for motion, most in ((0, 4), ("auto", 32)):
        state = PyramidFilter(600.0, 1.0, motion, weights=None).advance(600 * torch.rand(239, 3, 3))
        kept = state if motion else state[:-1]
        assert sum(x.numel() * x.element_size() for x in kept) / 9 / 600 <= most


def test_a_state_that_cannot_fit_is_refused_before_it_is_made():
    with pytest.raises(InputError, match="data.gate"):
        PyramidFilter(1e5, 1.0, weights=None)(torch.zeros(1000, 1000))
    with pytest.raises(InputError, match="at most 1e.06 pulse widths"):
        PyramidFilter(1e12, 1.0, weights=None)(torch.zeros(1, 1))
