"""A filter's velocity, in time units a frame, becomes the speed at which each pixel's surface closes in."""

import numpy as np
import pytest
import torch

from o3dsp_torch import O3DSP, SurfaceTracker
from o3dsp_torch.cli.ros import pipeline as ros_pipeline

from robot.bench import TICK, Bench, pixels
from robot.corridor import METRES

FRAMES, VELOCITY, DOUBT = 50, -0.2, 0.03
SPEED, STD = "depth/closing_speed", "depth/closing_speed_std"


class Approached(SurfaceTracker):
    map_names = (*SurfaceTracker.map_names, "velocity", "velocity_std")

    def all_maps(self, state):
        maps = super().all_maps(state)
        ones = torch.ones_like(maps["tof"])
        return maps | {"velocity": VELOCITY * ones, "velocity_std": DOUBT * ones}


def bench_of(monkeypatch, settings=None, kind=Approached):
    monkeypatch.setattr(ros_pipeline, "make_filter", lambda *_, **__: kind(2500, 14))
    return Bench(monkeypatch, settings)


def wall(tof=1500.0, seed=0):
    """The first two columns are dead."""
    times = tof + 14 * np.random.default_rng(seed).standard_normal((FRAMES, 8, 12))
    return np.where(np.arange(12) < 2, np.nan, times).astype(np.float32)


@pytest.mark.parametrize("given", [400.0, None])
def test_it_is_in_metres_a_second_by_the_given_frame_rate_or_else_by_the_stamps(monkeypatch, given):
    bench = bench_of(monkeypatch, {"sensor.frame_rate": given})
    first, *_, last = (bench.tick(wall(seed=k)) for k in range(6))
    assert last.keys() == bench.parts.messenger.topics.keys()
    assert np.isnan(pixels(first[SPEED])).all() == (given is None)
    for topic, value in ((SPEED, -VELOCITY), (STD, DOUBT)):
        np.testing.assert_allclose(
            pixels(last[topic])[:, 2:], value * METRES * (given or FRAMES / TICK), 1e-5
        )
        assert np.isnan(pixels(last[topic])[:, :2]).all()
    stalled = [bench.tick(None) for _ in range(12)][-1]
    assert np.isnan(pixels(stalled[SPEED])).all()


def test_the_default_filter_measures_a_wall_that_closes_in(monkeypatch):
    bench, speed = Bench(monkeypatch, {"sensor.frame_rate": FRAMES / TICK}), 0.3
    for k in range(10):
        seconds = TICK * (k + np.arange(FRAMES)[:, None, None] / FRAMES)
        last = bench.tick(wall(1500 - speed * seconds / METRES, k))
    assert np.nanmedian(pixels(last[SPEED])) == pytest.approx(speed, rel=0.2)


def test_a_veil_does_not_get_the_speed_of_the_wall_behind_it(monkeypatch):
    bench = bench_of(monkeypatch, {"sensor.frame_rate": 1000})
    for k in range(6):
        frames = wall(seed=k)
        frames[::6, :, 7:] -= 900
        last = bench.tick(frames)
    assert (pixels(last["depth/image_rect"])[:, 8:] < 1).all() and np.isnan(pixels(last[SPEED])[:, 8:]).all()
    assert np.isfinite(pixels(last[SPEED])[:, 2:6]).all()


def test_a_filter_without_a_velocity_has_no_such_topic(monkeypatch):
    bench = bench_of(monkeypatch, kind=O3DSP)
    assert "scan" in (messages := bench.tick(wall()))
    assert not {SPEED, STD} & {*messages, *bench.parts.messenger.topics}
