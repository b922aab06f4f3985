"""With the node's defaults, a sensor that cannot see sends no obstacles, and one that can is left alone."""

from contextlib import nullcontext

import numpy as np
import pytest

from o3dsp_torch import InputError
from o3dsp_torch.robot.perception import ERROR

from robot.bench import Bench, pixels
from robot.corridor import Box, Lidar

PLACE, WALL = np.array([0, 0, 0.3]), [Box((2, -1, 0), (2.2, 1, 3))]
COVERED, DAZZLED, FOG = {"laser": 0, "ambient": 0.002}, {"ambient": 30}, {"fog": 1.5}


def camera(bench, period=2500, binned=False):
    """Gives a function that shows the node some maps' worth of a world, and gives their messages."""
    lidar = Lidar(16, 30, period, 14, 0, 0, frames=100)

    def photons(boxes, light):
        frames = lidar.frames(PLACE, boxes, **light)
        if not binned:
            return frames
        return (frames[..., None] // (period / 125) == np.arange(125)).sum(0, np.float32)[None]

    return lambda maps, boxes=WALL, **light: [bench.tick(photons(boxes, light)) for _ in range(maps)]


@pytest.mark.parametrize(
    ("groups", "binned"),
    [((), False), ((), True), (("model=o3dsp",), False)],
    ids=["frames", "counts", "o3dsp"],
)
def test_a_blind_sensor_sends_no_scan_or_cloud_until_it_sees_again(monkeypatch, groups, binned):
    show = camera(bench := Bench(monkeypatch, {"outputs.scan_heights": [-0.1, 1]}, *groups), binned=binned)
    for light in (COVERED, DAZZLED, FOG):
        assert np.nanmedian(show(5)[-1]["scan"].ranges) == pytest.approx(2, abs=0.06)
        for messages in show(10, **light)[4:]:
            assert messages.keys() >= {"depth/image_rect"} and not messages.keys() & {"scan", "points"}, light
            assert np.isnan(pixels(messages["depth/image_rect"])).all()
        level, reason = bench.health()
        assert level == ERROR and reason.startswith("the sensor is blind")


def test_haze_sun_and_nightfall_are_no_blindness(monkeypatch):
    show = camera(Bench(monkeypatch))
    show(3)
    for light in ({"fog": 0.05}, {"ambient": 1}, {"ambient": 0.002}):
        assert all("scan" in messages for messages in show(6, **light)), light


@pytest.mark.parametrize("groups", [(), ("model=tracker",)], ids=["pyramid", "tracker"])
def test_a_view_with_no_surface_is_blind_unless_the_pyramid_knows_a_usual_return(monkeypatch, groups):
    show = camera(Bench(monkeypatch, {"period": 300}, *groups), period=300)
    assert not any("scan" in messages for messages in show(8, ambient=0.7))
    told = {"period": 300, "sensor.usual_return": [0.3, 1]}
    with pytest.raises(InputError, match="for the pyramid") if groups else nullcontext():
        show = camera(Bench(monkeypatch, told, *groups), period=300)
        beams = np.array([messages["scan"].ranges for messages in show(30, ambient=0.7)[15:]])
        assert np.isposinf(beams).mean() > 0.95 and not np.isfinite(beams).any()


@pytest.mark.xfail(reason="now and then, a few beams are unknown", strict=True)
def test_a_view_that_was_free_stays_free_in_every_beam(monkeypatch):
    show = camera(Bench(monkeypatch, {"period": 300, "sensor.usual_return": [0.3, 1]}), period=300)
    assert np.isposinf(show(30, ambient=0.7)[-1]["scan"].ranges).all()


@pytest.mark.parametrize("masked", [False, True])
def test_an_unknown_beam_is_an_obstacle_if_asked_but_not_a_masked_one(monkeypatch, tmp_path, masked):
    dead = np.broadcast_to(np.arange(16) < 3, (16, 16))
    np.save(mask := tmp_path / "mask.npy", dead)
    bench = Bench(monkeypatch, {"outputs.unknown_range": 0.2, "input.mask": str(mask) if masked else None})
    lidar = Lidar(16, 30, 2500, 14, 0, 0, frames=400)
    scan = bench.tick(np.where(dead, np.float32("nan"), lidar.frames(PLACE, WALL)))["scan"]
    np.testing.assert_allclose(scan.ranges[-2:], np.nan if masked else 0.2)
    assert scan.range_min < 0.2 and (scan.ranges[:12] > 1).all()


@pytest.mark.parametrize(
    ("key", "value"),
    [("max_unknown", 85), ("min_surface", -1), ("unknown_range", 0)],
)
def test_a_bad_setting_is_named(monkeypatch, key, value):
    with pytest.raises((InputError, ValueError), match=f"outputs.{key}"):
        Bench(monkeypatch, {f"outputs.{key}": value})


@pytest.mark.parametrize("bins", [12, 16, 32])
def test_bins_far_wider_than_the_pulse_are_no_blindness(monkeypatch, bins):
    bench = Bench(monkeypatch, {"outputs.scan_heights": [-0.1, 1]})
    lidar = Lidar(16, 30, 2500, 14, 0, 0, 1000)
    for _ in range(3):
        counts = (lidar.frames(PLACE, WALL)[..., None] // (2500 / bins) == np.arange(bins)).sum(0, np.float32)
        messages = bench.tick(counts[None])
    assert np.mean(abs(pixels(messages["depth/image_rect"])[:8] - 2) < 3.75 / bins) > 0.5
    assert np.median(messages["scan"].ranges) == pytest.approx(2, abs=3.75 / bins)
    assert np.nanmax(messages["scan_clear"].ranges) < 2.1
