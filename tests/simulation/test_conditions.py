"""Each condition of a real sensor against its closed form."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from o3dsp_torch import Pulse
from o3dsp_torch.simulation.conditions import Conditions
from o3dsp_torch.simulation.outdoors import Outdoors
from o3dsp_torch.simulation.simulator import Simulation

from helpers import Still, assert_same

PERIOD = 200.0


def simulation(tof=np.inf, returns=0.0, ambient=0.0, shape=(4, 5), count=2000, **keys):
    scene = Still(np.broadcast_to(tof, shape), returns, ambient, PERIOD)
    return Simulation(scene, Pulse.gaussian(1.0), count, conditions=Conditions(**keys))


def frames(*arguments, **keys):
    return simulation(*arguments, **keys).frames().numpy()


def follows(times, cdf):
    return stats.kstest(times[np.isfinite(times)], cdf).pvalue > 1e-3


def fired(times, axis=None):
    return np.isfinite(times).mean(axis)


@pytest.mark.parametrize("pulses", [1, 4, None])
def test_sunlight_piles_up_within_a_pulse_only(pulses):
    times = frames(sun=3.0, pulses_per_frame=pulses)
    rate = 3.0 / pulses if pulses else 1e-6
    assert follows(times, stats.truncexpon(rate, scale=PERIOD / rate).cdf)
    assert fired(times) == pytest.approx(1 - np.exp(-3), abs=0.005)


def test_sunlight_varies_down_the_image_and_in_time():
    times = frames(shape=(3, 400), count=400, sun=0.2, sun_gradient=2.0, sun_swing=1.0, sun_frames=400.0)
    for moment, swing in ((slice(50, 150), 1), (slice(250, 350), -1)):
        rates = -np.log1p(-fired(times[moment], (0, 2)))
        np.testing.assert_allclose(rates, 0.2 * np.exp(swing + np.array([1, 0, -1])), rtol=0.1)


@pytest.mark.parametrize("shape", [1, 2, 8])
def test_backscatter_of_water_fog_and_smoke(shape):
    times = frames(fog=0.5, fog_shape=shape, fog_scale=6.0)
    assert follows(times, stats.gamma(shape, scale=6).cdf)


def test_fog_thickens_and_dims_what_lies_behind():
    times = frames(shape=(2, 500), count=200, fog=0.1, fog_scale=5.0, fog_growth=0.01, fog_gradient=1.0)
    rates = -np.log1p(-fired(times[180:], (0, 2)))
    np.testing.assert_allclose(rates, 0.1 * 2.9 * np.exp([0.5, -0.5]), rtol=0.08)
    dimmed = frames(100.0, 0.25, extinction=0.01, gain=2.0)
    assert fired(dimmed) == pytest.approx(1 - np.exp(-0.5 / np.e), abs=0.007)


def test_glass_shades_the_scene_and_is_no_surface():
    seen = simulation(100.0, 0.5, glass=0.7, glass_tof=10.0, pulses_per_frame=1)
    times = seen.frames().numpy()
    assert (times < 20).mean() == pytest.approx(1 - np.exp(-0.7), abs=0.01)
    assert (times > 20).mean() == pytest.approx(np.exp(-0.7) * (1 - np.exp(-0.5)), abs=0.01)
    assert (seen.truth(1).tof == 100).all()
    np.testing.assert_array_equal(seen.returns(), times > 20)
    assert seen.calibration()["clutter"].sum() == pytest.approx(0.7)


@pytest.mark.parametrize("photons", [0.3, 2.0, 10.0])
def test_a_bright_target_walks(photons):
    def density(x):
        return photons * stats.norm.pdf(x) * np.exp(-photons * stats.norm.cdf(x)) / -np.expm1(-photons)

    early = integrate.quad(lambda x: x * density(x), -8, 8)[0]
    assert np.nanmean(frames(100.0, photons, pulses_per_frame=1)) - 100 == pytest.approx(early, abs=0.03)
    assert np.nanmean(frames(100.0, photons, gain=0.999)) == pytest.approx(100, abs=0.03)


def test_late_returns_wrap_or_are_lost():
    wrapped = simulation(150.0, 0.5, distance=PERIOD + 80, wrap=True)
    assert follows(wrapped.frames().numpy(), stats.norm(30).cdf)
    assert (wrapped.truth(1).tof == 30).all()
    lost = simulation(150.0, 0.5, distance=80.0)
    assert lost.frames().isnan().all()
    assert np.isinf(lost.truth(1).tof).all()


def test_a_timer_that_stops_short():
    assert follows(frames(150.0, 0.2, 0.5, timer_span=0.4), stats.uniform(0, 80).cdf)


def test_a_slope_stretches_the_pulse_and_an_edge_does_not():
    tof = np.array([20.0, 28, 36, 150, 150, 150])
    spread = np.nanstd(frames(tof, 1.0, shape=(8, 6), footprint=0.5), (0, 1))
    np.testing.assert_allclose(spread, np.sqrt(1 + np.array([4, 4, 4, 0, 0, 0]) ** 2 / 12), rtol=0.04)


def test_a_screen_and_a_wide_beam_share_the_returns():
    times = frames(np.array([100.0, 150]), 0.6, shape=(8, 2), screen=0.2, screen_tof=30.0, spill=0.25)[..., 0]
    shares = np.histogram(times, (0, 50, 120, 200))[0] / np.isfinite(times).sum()
    np.testing.assert_allclose(shares, np.array([0.2, 0.45, 0.15]) / 0.8, atol=0.015)


def test_another_lidars_pulse_drifts_around_the_period():
    times = frames(np.inf, 0.0, screen=20.0, screen_tof=30.0, screen_drift=-0.7)[:200]
    expected = (30 - 0.7 * np.arange(len(times))) % PERIOD
    inside = (expected > 5) & (expected < PERIOD - 5)
    np.testing.assert_allclose(np.nanmean(times[inside], (1, 2)), expected[inside], atol=0.9)


EVERYTHING = {
    "sun": 0.6,
    "fog": 0.4,
    "fog_scale": 9.0,
    "glass": 0.2,
    "glass_tof": 5.0,
    "screen": 0.1,
    "screen_tof": 60.0,
}


@pytest.mark.parametrize("keys", [{}, {"wrap": True, "distance": 79.0}, {"timer_span": 0.7}])
def test_histograms_count_what_frames_of_one_pulse_would(keys):
    seen = simulation(120.0, 1.5, count=5000, pulses_per_frame=1, **EVERYTHING, **keys)
    counted = np.histogram(seen.frames(), 100, (0, PERIOD))[0]
    expected = next(seen.histograms(100, frames=5e6)).sum((0, 1)).numpy() / 1000
    assert abs(counted - expected).max() < 4.5 * np.sqrt(expected.max())
    assert stats.chi2.sf(((counted - expected) ** 2 / (expected + 1)).sum(), 100) > 1e-3


def test_the_stream_does_not_depend_on_its_chunks():
    conditions = Conditions(2, footprint=0.5, spill=0.1, sun_swing=1.0, wrap=True, **EVERYTHING)
    seen = Simulation(Outdoors((9, 11), cycle=50), Pulse.gaussian(10.0), 40, 3, 12.0, conditions=conditions)
    assert_same([torch.cat(list(seen.chunks(7)))], [seen.frames()])
    assert (seen.frames().nan_to_num(6) % 12 == 6).float().mean() > 0.99


@pytest.mark.parametrize(
    "keys", [{"sun": -1.0}, {"fog_scale": 0}, {"spill": 2}, {"wrap": "yes"}, {"pulses_per_frame": 0.5}]
)
def test_a_wrong_value_is_named(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        Conditions(**keys)
