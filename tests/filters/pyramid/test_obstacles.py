"""`obstacles` and `clear_tof`: no pixel is called clear past a return, nor where one could hide."""

import numpy as np
import pytest
import torch
from scipy import stats

from o3dsp_torch import Pulse, PyramidFilter
from o3dsp_torch.filters.pyramid import cfar, clearance, returns
from o3dsp_torch.filters.pyramid.fused import obstacles as fused
from o3dsp_torch.filters.pyramid.obstacles import histograms_of

from helpers import cube, real_photons

PERIOD = 160
TIMES = np.arange(PERIOD) + 0.5
FLOORS = {
    "even": np.ones(PERIOD),
    "sunlight that piles up": np.exp(-TIMES / 25),
    "dense fog": TIMES * np.exp(-TIMES / 8),
    "haze": TIMES * np.exp(-TIMES / 30) + 3,
    "a timer that stops": 1.0 * (TIMES < 70),
    "uneven bins": 1 + 0.04 * np.sign(np.sin(TIMES / 2)),
}


def poisson(rates, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).poisson(rates)).float()


def peak(tof, photons):
    return np.asarray(photons)[..., None] * stats.norm.pdf(TIMES, np.asarray(tof, float)[..., None])


@pytest.fixture
def layer():
    return PyramidFilter(PERIOD, 1.0)


@pytest.mark.parametrize("floor", FLOORS)
def test_no_floor_raises_more_false_alarms_than_were_allowed(layer, floor):
    alarms = []
    for photons in (0.1, 1, 30, 1e6):
        rates, state = np.tile(photons * FLOORS[floor] / FLOORS[floor].mean(), (50, 50, 1)), None
        for seed in range(3):
            state = layer.forward_counts(poisson(rates, seed), state)
        alarms.append([layer.obstacles(state, x)[1].isfinite().float().mean() for x in (0.1, 0.003, 1e-6)])
    assert (np.array(alarms) <= [0.1, 0.003, 0]).all()
    assert floor != "even" or alarms[0][0] > 0.001


@pytest.mark.parametrize("floor", FLOORS)
@pytest.mark.parametrize("histograms", [False, True])
def test_a_return_is_found_on_any_floor_and_placed_within_its_noise(layer, floor, histograms):
    tof = np.random.default_rng(0).uniform(0.5, 66, (12, 12))
    rates = 20 * FLOORS[floor] / FLOORS[floor].mean() + peak(tof, 3000)
    if histograms:
        state = layer.forward_counts(poisson(rates))
    else:
        bins = torch.multinomial(torch.from_numpy(rates).view(-1, PERIOD), 6000, True).T.view(-1, 12, 12)
        state = layer.advance(bins + torch.rand(bins.shape))
    clear, found = (x.numpy() for x in layer.obstacles(state))
    assert abs(found - tof).max() < 0.6 and (clear < tof).all() and np.median(tof - clear) < 2


@pytest.mark.parametrize("seed", range(12))
def test_no_weights_clear_a_pixel_past_its_first_return(seed):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    tail = Pulse([0.7, 0.3], [0.0, rng.uniform(1, 4)], [0.7, rng.uniform(1, 3)])
    pulse = [Pulse.gaussian(1.0), tail, tail.delayed(rng.uniform(-2, 2, (9, 11)))][seed % 3]
    glass = peak(5.0, rng.uniform(10, 1000)) * (seed % 2)
    layer = PyramidFilter(PERIOD, pulse=pulse, clutter=glass if seed % 2 else None, weights=None)
    for weight in layer.parameters():
        weight.mul_(rng.uniform(0.5, 4))
    near, there = rng.uniform(25, 70, (9, 11)), rng.random((9, 11)) < 0.6
    floor = rng.uniform(0, 5) * (x := list(FLOORS.values())[seed % 4]) / x.mean()
    rates = floor + glass
    for tof, photons in (
        (near, 300 * there),
        (near + rng.uniform(5, 70), 10 ** rng.uniform(1, 3.7, (9, 11))),
    ):
        density = pulse.density(torch.from_numpy(TIMES[:, None, None] - tof)).numpy()
        rates = rates + np.moveaxis(density * photons, 0, -1)
    state = layer.forward_counts(poisson(rates, seed))
    maps, (clear, found) = layer.all_maps(state), layer.obstacles(state)
    assert (maps["clear_tof"] <= clear + 1e-4).all() and (clear <= found).all()
    assert (clear.numpy() < near + 0.5)[there].all()
    assert (maps["absence"][there] == 0).all() and (maps["nearest_presence"][there] > 0.5).all()
    assert ((maps["nearest_tof"].numpy() < near + 4) | (maps["nearest_std"] > 1).numpy())[there].all()


@pytest.mark.parametrize("pulses", [1, 4])
def test_pile_up_hides_no_return_and_shortens_the_sight(layer, pulses):
    tof = np.full((12, 12), np.inf)
    tof[8:], tof[2, 2] = 30, 45
    states = [
        layer.advance(real_photons(tof, 0.3, 0.05, 3000, PERIOD, sun=sun, pulses_per_frame=pulses))
        for sun in (0.0, 2.5)
    ]
    (dark, _), (sunny, found) = (layer.obstacles(state) for state in states)
    assert abs(found[8:] - 30).max() < 1 and abs(found[2, 2] - 45) < 1 and found[4:8].isinf().all()
    assert 0 < sunny[5].max() < 0.7 * dark[5].min()


def test_an_obstacle_a_tenth_as_bright_as_usual_is_found_wherever_the_sky_was_called_clear(layer):
    def seen(tof):
        rates = 40 + peak(np.nan_to_num(tof, posinf=-99), 4000 * (30 / tof) ** 2 * np.where(ground, 1, 0.1))
        return layer.obstacles(layer.forward_counts(poisson(rates)))

    ground = np.arange(30)[:, None] + np.zeros(30) >= 26
    sight = seen(np.where(ground, 30, np.inf))[0][:24].median().item()
    assert 40 < sight < PERIOD / 2
    assert seen(np.where(ground, 30, sight))[1][:24].isfinite().float().mean() > 0.98
    assert seen(np.where(ground, 30, 1.8 * sight))[1][:24].isfinite().float().mean() < 0.1


def test_nothing_is_clear_or_free_until_a_surface_or_a_calibration_says_how_bright_one_is(layer):
    sky = real_photons(np.full((10, 10), np.inf), 0, 0.3, 2000, PERIOD)
    maps = layer.all_maps(layer.advance(sky))
    assert maps["clear_tof"].max() == maps["absence"].max() == 0
    near, far = (PyramidFilter(PERIOD, 1.0, usual_return=(0.2, tof)) for tof in (30, 60))
    near, far = (x.all_maps(x.advance(sky)) for x in (near, far))
    assert near["absence"].min() > 0.5
    assert (far["clear_tof"] / near["clear_tof"]).median() == pytest.approx(2, abs=0.1)


def test_the_sight_counts_from_the_time_of_zero_range():
    rates = 40 + peak(np.where(np.arange(12)[:, None] > 8, 20.0, -99) + np.zeros(12), 4000)
    plain, late = PyramidFilter(PERIOD, 1.0), PyramidFilter(PERIOD, 1.0, time_offset=30)
    first = plain.obstacles(plain.forward_counts(poisson(rates)))[0]
    second = late.obstacles(late.forward_counts(poisson(np.roll(rates, 30, -1))))[0]
    assert (second - first).median() == pytest.approx(30, abs=1)


@pytest.mark.parametrize("after", ["a failed laser", "a cover", "a gap"])
def test_nothing_stays_clear_once_the_returns_have_stopped(layer, after):
    state = layer.advance(real_photons(np.full((10, 10), 80.0), 0.2, 0.2, 20_000, PERIOD))
    assert layer.obstacles(state)[0].min() > 77
    if after == "a gap":
        state = layer.coast(state, 5)
    else:
        light = 0.2 if after == "a failed laser" else 0.002
        state = layer.advance(real_photons(np.full((10, 10), np.inf), 0, light, 150, PERIOD), state)
    assert layer.all_maps(state)["clear_tof"].max() == layer.obstacles(state)[0].max() == 0


def test_a_return_stops_the_way_within_two_dozen_photons_and_frees_it_when_it_has_left(layer):
    wall = np.full((12, 12), 120.0)
    state = layer.advance(real_photons(wall, 0.2, 0.2, 20_000, PERIOD))
    state = layer.advance(real_photons(wall - 80, 0.2, 0.2, 120, PERIOD, 1), state)
    assert layer.obstacles(state)[0].max() < 40
    state = layer.advance(real_photons(wall - 80, 0.2, 0.2, 2000, PERIOD, 2), state)
    state = layer.advance(real_photons(wall, 0.2, 0.2, 800, PERIOD, 3), state)
    assert (layer.obstacles(state)[0] > 115).float().mean() > 0.97


def test_a_faint_return_that_is_many_pulse_widths_deep_stops_the_way(layer):
    bush = 6.0 * (abs(TIMES - 70) < 12)
    clear, _ = layer.obstacles(layer.forward_counts(poisson(np.tile(1 + bush + peak(130, 500), (8, 8, 1)))))
    assert clear.min() > 35 and clear.max() < 62


def test_a_dead_pixel_is_not_clear(layer):
    frames = real_photons(np.full((8, 8), 80.0), 0.2, 0.1, 1000, PERIOD)
    frames[:, 3, 3] = torch.nan
    clear = layer.all_maps(layer.advance(frames))["clear_tof"]
    assert clear[3, 3] == 0 and (clear > 75).sum() == 63


@pytest.mark.parametrize("seed", range(12))
def test_each_kernel_computes_what_torch_does(seed):
    rng = np.random.default_rng(seed)
    period, motion = [3.0, 12.0, 47.3, 300.0][seed % 4], ["auto", 0, 0.1][seed % 3]
    clutter = rng.random((5, 7, 40)) ** 8 * 0.02 if seed in (5, 6, 7) else None
    pulse = (
        Pulse([0.7, 0.3], [0, 2], [0.7, 1.5]).delayed(rng.random((5, 7))) if seed > 8 else Pulse.gaussian(1)
    )
    layer, state = PyramidFilter(period, None, motion, pulse=pulse, clutter=clutter, backend="torch"), None
    for count in (1500, 200, 30):
        tof = rng.uniform(0, period, (5, 7))
        rates = rng.uniform(0, 0.8, (5, 7)) ** 2 * (rng.random((5, 7)) < 0.8)
        frames = real_photons(tof, rates, 0.1, count, period, seed, depth=rng.uniform(0, period / 10))
        state = layer.advance(torch.stack([frames, frames.flip(1)]), state)
        own, detector = histograms_of(state), layer._detector(state, 1e-3)
        detection, close = cfar.detect(own, detector), {"rtol": 2e-3, "atol": 2e-3}
        detected, twin, clear = fused.counted(own, detector)
        torch.testing.assert_close(detected, detection, **close)

        found = returns.first_returns(own, detection, detector.sensor)
        for name, values in found._asdict().items():
            where = found.found | (name in ("found", "stands", "lasts", "proves", "steady"))
            torch.testing.assert_close({name: getattr(twin, name)[where]}, {name: values[where]}, **close)
        torch.testing.assert_close(clear, clearance.clearance(own, detection, found, detector), **close)


def test_times_scale_with_the_unit_and_images_of_a_batch_stay_apart(dtype):
    counts = torch.stack([cube(np.full((4, 5), 50.0), x, 300, PERIOD, 1.0) for x in (400, 0)]).to(dtype)
    found = [
        (layer := PyramidFilter(PERIOD * unit, unit)).obstacles(layer.forward_counts(counts))
        for unit in (1, 7)
    ]
    torch.testing.assert_close([7 * x for x in found[0]], list(found[1]))
    assert found[0][0][0].min() > 47 and found[0][0][1].max() == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"usual_return": 0.1}, "photons a frame, time of flight"),
        ({"usual_return": (0, 50)}, "photons of usual_return"),
        ({"usual_return": (0.1, 5), "time_offset": 10}, "time of usual_return"),
        ({"time_offset": PERIOD + 1}, "time_offset"),
    ],
)
def test_a_calibration_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        PyramidFilter(PERIOD, 1.0, **options)


@pytest.mark.parametrize("photons", [2, 6, 9])
def test_a_capture_that_chance_left_empty_does_not_clear_past_a_return(layer, photons):
    rates, state, passed = np.tile(0.01 + peak(40, photons) + peak(120, 50), (40, 40, 1)), None, 0
    for seed in range(50):
        state = layer.forward_counts(poisson(rates, seed), state)
        passed += (layer.obstacles(state)[0] > 40).sum() * (seed >= 40)
    assert passed <= 0.0005 * 10 * 40 * 40
