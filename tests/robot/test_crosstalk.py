"""With a profile, the node leaves out a module's crosstalk, though its topics have no reference channel."""

import numpy as np

from helpers import cube, shared
from robot.bench import SENSOR, Bench, pixels

METRES = 3.85e-10 * 299_792_458 / 2  # in a bin; zero range is at 14.4


def ranges_of(monkeypatch, captures):
    bench = Bench(monkeypatch, dict.fromkeys(SENSOR) | {"sensor.profile": "tmf8828", "shape": [8, 8]})
    ticks = [bench.tick(bench.parts.correct(np.float32(x).reshape(1, 8, 8, 128))) for x in captures]
    return ticks[-1]["scan"].ranges, pixels(ticks[-1]["depth/image_rect"])


def capture(seed, metres, crosstalk=5000):
    zones = np.ones((8, 8))
    tail = np.random.default_rng(seed).poisson(400 * np.exp(-np.arange(113) / 3), (8, 8, 113))
    peaks = cube(14.9 * zones, crosstalk, 3000, 128, 0.8, seed) + cube(
        (14.9 + metres / METRES) * zones, 2000, 0, 128, 0.8, seed
    )
    return peaks.numpy() + np.pad(tail, ((0, 0), (0, 0), (15, 0)))


def test_a_wall_is_at_its_range_and_not_at_the_crosstalks(monkeypatch):
    scan, _ = ranges_of(monkeypatch, [capture(k, 1.0) for k in range(3)])
    np.testing.assert_allclose(scan, 0.93, atol=0.05)  # the level distance of the highest zones


def test_a_cover_at_the_start_does_not_hide_near_things_later(monkeypatch):
    captures = [capture(0, 1.0, 1e5), *(capture(k, 1.0) for k in range(1, 18)), capture(18, 0.15)]
    assert ranges_of(monkeypatch, captures)[0].max() < 0.2


def test_a_real_modules_wall_is_at_a_metre(monkeypatch):
    scan, depth = ranges_of(
        monkeypatch, [np.genfromtxt(shared("multizone/tmf8828_1meter0.csv"), delimiter=",")[:, :128]]
    )
    assert scan.min() > 0.8 and abs(np.nanmedian(depth) - 1) < 0.1 and np.isfinite(depth).mean() > 0.9
