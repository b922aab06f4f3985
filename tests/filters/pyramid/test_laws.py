"""What must hold in any conditions, over seeded random sizes, periods, rates and lengths of run."""

from typing import NamedTuple

import numpy as np
import pytest

from o3dsp_torch import PyramidFilter

from helpers import falls_short, real_photons


class Case(NamedTuple):
    shape: tuple
    period: float
    returns: float
    ambient: float
    frames: int
    seed: int

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        period, returns, odds, frames = np.exp(
            rng.uniform(*np.log([[80, 0.02, 0.5, 8e3], [1500, 0.3, 5, 4e4]]))
        )
        return cls(tuple(rng.integers(9, 17, 2)), period, returns, returns * odds, int(frames), seed)

    def watch(self, layer, tof, count, state=None, **light):
        for start in range(0, count, 4000):
            seen = self.photons(tof, min(4000, count - start), (start, count), **light)
            state = layer.advance(seen, state)
        return state

    def photons(self, tof, count, salt, ambient=None, **conditions):
        ambient = self.ambient if ambient is None else ambient
        tof, seed = np.broadcast_to(tof, self.shape), (self.seed, *salt)
        return real_photons(tof, self.returns, ambient, count, self.period, seed, **conditions)


CASES = [Case.drawn(seed) for seed in range(4)]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.seed)


@pytest.mark.parametrize(
    "case",
    [falls_short("a lone pixel is in doubt", x) if x.seed in (0, 3) else x for x in CASES],
    ids=lambda case: case.seed,
)
def test_a_wall_stays_as_clear_however_long_it_is_watched(case):
    layer = PyramidFilter(case.period, 1.0, ("auto", 0, 1e-4, 0.05)[case.seed])
    found = layer.estimate(case.watch(layer, 0.3 * case.period, 2 * case.frames))
    assert (found.tof - 0.3 * case.period).abs().max() < 1
    assert found.std.max() < 1
    assert found.presence.min() > 0.5


@each_case
def test_a_surface_that_has_left_is_gone_and_stays_gone(case):
    layer, overdue = PyramidFilter(case.period, 1.0), int(30 / case.returns)
    state = case.watch(layer, 0.6 * case.period, case.frames // 4)
    for ambient in (0.0, 0.002, case.ambient):
        maps, _ = layer.scan(case.photons(np.inf, 12 * overdue, (1,), ambient), state, every=overdue)
        assert (maps.presence > 0.5).float().mean((1, 2)).max() <= 0.02, ambient


@each_case
def test_an_obstacle_is_noticed_after_a_long_stillness(case):
    layer, tof = PyramidFilter(case.period, 1.0), np.full(case.shape, 0.8 * case.period)
    state = case.watch(layer, tof, case.frames)
    tof[3:7, 2:6] = 0.25 * case.period
    detected = case.returns * -np.expm1(-case.returns - case.ambient) / (case.returns + case.ambient)
    found = layer.estimate(case.watch(layer, tof, int(10 / detected), state))
    right = ((found.tof.numpy() - tof) ** 2 < 9) & (found.presence.numpy() > 0.5)
    assert right[3:7, 2:6].mean() >= 0.75
    assert right.mean() > 0.95


@each_case
@pytest.mark.parametrize("sky", ["sun", "fog", "timer"])
def test_no_background_is_a_surface(case, sky):
    conditions = {
        "sun": {"sun": 12 * case.returns, "pulses_per_frame": 1, "sun_swing": 0.7},
        "fog": {"fog": 0.5, "fog_scale": max(case.period / 15, 10)},
        "timer": {"sun": 1.0, "timer_span": 0.3 + case.returns},
    }[sky]
    frames = case.photons(np.inf, case.frames // 4, (2,), 0.0, **conditions)
    maps, _ = PyramidFilter(case.period, 1.0).scan(frames, every=len(frames) // 10)
    assert (maps.presence > 0.5).float().mean() <= (0.02 if sky == "timer" else 0.005)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.seed)
def test_with_many_photons_each_pixel_nears_its_own_limit(case):
    tof = 0.3 * case.period + np.random.default_rng(case.seed).random(case.shape)
    layer, count = PyramidFilter(case.period, 1.0), max(case.frames, int(600 / case.returns))
    found = layer.estimate(case.watch(layer, tof, count))
    returns = count * case.returns * -np.expm1(-case.returns - case.ambient) / (case.returns + case.ambient)
    error = found.tof.numpy() - tof
    assert np.sqrt(np.mean(error**2) * returns) < 1.8  # background adds to the limit
    assert np.mean(abs(error) < 1.96 * found.std.numpy()) > 0.88
    assert found.std.median() < 0.2


def test_one_pixel_is_right_after_millions_of_frames():
    case = Case((1, 1), 300.0, 0.4, 0.2, 0, 0)
    layer = PyramidFilter(case.period, 1.0)
    state = layer.advance(case.photons(123.456, 2_000_000, (3,)))
    assert abs(layer.estimate(state).tof - 123.456) < 0.01
    moved = layer.estimate(layer.advance(case.photons(40.0, 60, (4,)), state))
    assert abs(moved.tof - 40) < 1 < 2 * moved.presence


def test_the_sky_over_a_wall_stays_empty_however_long_it_is_watched():
    tof = np.where(np.arange(16)[:, None] < 6, np.inf, 143 + 0.2 * np.arange(16))
    layer, state, invented = PyramidFilter(178.0, 1.0), None, []
    for turn in range(150):
        state = layer.advance(real_photons(tof, 0.05, 0.16, 1000, 178.0, turn), state)
        invented.append((layer.nearest(state).presence[:6] > 0.5).float().mean())
    assert np.mean(invented) < 5e-4
