import numpy as np
import pytest
import torch
from scipy import ndimage

from o3dsp_torch import PooledHistogram

from helpers import PERIOD, STD, gross, photons, real_photons, step_scene


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_is_the_decayed_pooled_cross_correlation(backend):
    frames = photons(step_scene(9, 11), 60)
    layer = PooledHistogram(PERIOD, STD, bins=2500, memory=20, pool=0.8, backend=backend)
    maps, state = layer.scan(frames)
    weights = np.exp((np.arange(60) - 59) / 20)
    counts = np.apply_along_axis(
        lambda times: np.histogram(np.nan_to_num(times, nan=-1), 2500, (0, PERIOD), weights=weights)[0],
        0,
        frames.numpy(),
    )
    np.testing.assert_allclose(state.counts, counts, atol=1e-5)
    response = ndimage.gaussian_filter1d(
        ndimage.gaussian_filter(counts, (0, 0.8, 0.8), mode="nearest", truncate=2.5), STD, 0, truncate=3
    )
    np.testing.assert_allclose(maps.tof[0], response.argmax(0) + 0.5, atol=1.0)


@pytest.mark.parametrize(("shape", "pool"), [((1, 1), 0), ((5, 3), 2.0), ((7, 19), 0.8)])
def test_the_fused_read_out_matches_torch(shape, pool):
    counts = (torch.rand(2, 37, *shape, dtype=torch.float64),)
    fused, plain = (
        PooledHistogram(PERIOD, 90.0, bins=37, pool=pool, median=3, threshold=2, backend=b)
        for b in ("fused", "torch")
    )
    torch.testing.assert_close(fused.estimate(counts), plain.estimate(counts))


def test_the_threshold_tells_sky_from_surface():
    truth = np.where(np.arange(20) < 10, 900.0, np.inf) + np.zeros((10, 1))
    presence = PooledHistogram(PERIOD, STD, threshold=8).scan(photons(truth, 300, signal=0.3))[0].presence[0]
    assert ((presence > 0.5).numpy() == np.isfinite(truth)).mean() > 0.97


def test_the_histograms_background_correction_sees_through_fog():
    room = step_scene(20, 24) / 12.5
    frames = real_photons(room, 0.03, 0.02, 600, fog=0.8, fog_scale=12.0)
    errors = {
        kind: gross(PooledHistogram(200.0, 1.0, pool=0.5, background=kind).scan(frames)[0].tof, room, 1)
        for kind in (None, "common", "smooth")
    }
    assert errors[None] > 0.8
    assert max(errors["common"], errors["smooth"]) < 0.1
