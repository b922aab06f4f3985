import numpy as np
import pytest
import torch
from scipy import stats

from o3dsp_torch import O3DSP, PooledHistogram, Pulse, PyramidFilter
from o3dsp_torch.recordings.readers.containers import read_array

from helpers import shared

BINS = np.arange(600.0)


def skewed_response(peak=150):
    """A long tail, and a second peak 160 bins after the first."""
    shape = stats.exponnorm.pdf(BINS, 3.0, 140, 5) + 0.08 * stats.norm.pdf(BINS, 306, 7)
    return np.roll(shape / shape.sum(), peak - shape.argmax())


def distance(pulse, response):
    """Total variation between the fit and a response whose peak is moved to zero delay."""
    delays = (np.arange(len(response)) - response.argmax() + len(response) // 3) % len(response) - len(
        response
    ) // 3
    return 0.5 * abs(pulse.density(torch.from_numpy(delays * 1.0)).numpy() - response / response.sum()).sum()


def test_a_gaussian_response_gives_one_gaussian():
    pulse = Pulse.from_histogram(stats.norm.pdf(BINS, 200.3, 6), bin_width=8.0)
    assert pulse.weights.shape == (1,)
    assert (pulse.std, pulse.offsets.item()) == pytest.approx((48, 0), abs=0.05)


@pytest.mark.parametrize("peak", [150, 0, 597])
@pytest.mark.parametrize("floor", [0, 300])
def test_fits_a_tail_and_a_second_peak_over_a_floor_and_around_the_ends(peak, floor):
    response = skewed_response(peak)
    pulse = Pulse.from_histogram(np.random.default_rng(0).poisson(3e5 * response + floor))
    assert distance(pulse, response) < 0.05
    assert abs(pulse.density(torch.arange(-50.0, 50, 0.1)).argmax() - 500) < 15


def bias_in_fwhm(kind, response, **options):
    """Photons are drawn from the response itself, not from the fit."""
    rng, bins = np.random.default_rng(0), len(response)
    delays = (np.arange(bins) - response.argmax() + bins // 3) % bins - bins // 3
    times = (
        1500
        + rng.choice(delays, (400, 12, 12), p=response / response.sum())
        + rng.uniform(-0.5, 0.5, (400, 12, 12))
    )
    frames = torch.from_numpy(
        np.where(rng.random(times.shape) < 0.7, times, rng.uniform(0, 4000, times.shape))
    ).float()
    tof = kind(4000.0, pulse=Pulse.from_histogram(response), **options).scan(frames)[0].tof
    return abs(tof.median().item() - 1500) / (response > response.max() / 2).sum()


@pytest.mark.parametrize("kind", [O3DSP, PyramidFilter, PooledHistogram])
def test_a_skewed_pulse_leaves_little_bias(kind):
    assert bias_in_fwhm(kind, skewed_response()) < 0.1


@pytest.mark.parametrize(("kind", "limit"), [(O3DSP, 0.1), (PyramidFilter, 0.25)])
@pytest.mark.parametrize(
    "name", ["irf_tres-8ps_tlen-10000ps.npy", "unimodal-irf_tres-8ps_tlen-10000ps.npy", "irf_real.mat"]
)
def test_measured_responses_leave_little_bias(request, kind, limit, name):
    if kind is PyramidFilter and name.startswith("unimodal"):
        request.applymarker(pytest.mark.xfail(reason="the bias is 0.26", strict=True))
    assert bias_in_fwhm(kind, read_array(shared(f"calibration/{name}")).ravel().clip(0)) < limit


def test_responses_per_pixel_keep_their_delays_and_widths():
    delay, width = np.array([[-9.0, 0, 4], [0, 11, -2]]), np.array([[3.0, 4, 5], [6, 4, 3]])
    counts = 1e4 * stats.norm.pdf(BINS[:200], 100 + delay[..., None], width[..., None]) + 2
    counts[0, 1] = 0
    pulse, alive = Pulse.from_histogram(np.roll(counts, 100, -1), 2.0, components=1), counts.any(-1)
    np.testing.assert_allclose(pulse.offsets[0][alive], 2 * delay[alive], atol=0.1)
    np.testing.assert_allclose(pulse.stds[0][alive], 2 * width[alive], rtol=0.02)
    assert 6 < pulse.stds[0, 0, 1] < 12


def test_dither_adds_a_uniform_variance():
    pulse = Pulse.gaussian(2.0).dithered(30.0)
    assert (pulse.weights * (pulse.stds**2 + pulse.offsets**2)).sum().item() == pytest.approx(4 + 900 / 12)


@pytest.mark.parametrize(
    ("counts", "text"),
    [(np.ones(50), "flat"), ([1.0, np.nan, 2], "finite"), (np.ones((4, 5)), r"got \(4, 5\)")],
)
def test_useless_responses_are_refused(counts, text):
    with pytest.raises(ValueError, match=text):
        Pulse.from_histogram(counts)
