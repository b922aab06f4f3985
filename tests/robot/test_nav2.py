"""A robot drives on photons alone: through the node's parts and Nav2's rules, with the shipped settings."""

from types import SimpleNamespace

import numpy as np
import pytest
from omegaconf import OmegaConf
from scipy.spatial.transform import Rotation

from o3dsp_torch.cli.config import flattened

from helpers import ROOT
from robot.bench import TICK, Bench
from robot.corridor import HALF_WIDTH, Box, Lidar, optical_axes
from robot.nav2_model import CollisionMonitor, ObstacleLayer

NODE, NAV2 = (
    OmegaConf.to_container(OmegaConf.load(ROOT / "launch" / x)) for x in ("o3dsp.yaml", "nav2.yaml")
)
SETTINGS = flattened(NODE["/**"]["ros__parameters"])
LAYER = NAV2["local_costmap"]["local_costmap"]["ros__parameters"]["spad_layer"]
MONITOR = NAV2["collision_monitor"]["ros__parameters"] | {
    "polygons": ["spad_ahead"],
    "observation_sources": ["spad"],
}
SPEED, ACCELERATION, NOSE = 0.5, 1.0, 0.25
HEIGHTS = [
    -0.21,
    1.0,
]  # a pixel's height above the floor at 2.5 m, as the manual asks; these pixels are coarse
DOWN = np.radians(10)


def wall(_):
    return [Box((1.4, -1, 0), (1.6, 1, 3))]


def wire(_):
    """A centimetre thick, across the corridor."""
    return [Box((1.4, -1, 0.24), (1.41, 1, 0.25))]


def walker(now):
    """Two legs step in from the side, and come towards the robot."""
    x, y = max(1.3, 1.8 - 0.3 * now), max(0.0, 0.65 - 0.8 * now)
    return [Box((x, y + side - 0.05, 0), (x + 0.1, y + side + 0.05, 0.9)) for side in (-0.1, 0.1)]


def drive(
    monkeypatch,
    world,
    seconds,
    changes=None,
    tilt=(0, 0),
    period=2500,
    fault=None,
    speed=SPEED,
    layer=LAYER,
    **light,
):
    """The robot wants to go straight on. A `fault` begins after 0.8 s: other light, or "unplugged"."""
    mount = np.array([*SETTINGS["input.mount"][:3], *tilt, 0])
    settings = SETTINGS | {"period": period, "input.mount": mount.tolist(), "outputs.scan_heights": HEIGHTS}
    bench = Bench(monkeypatch, settings | (changes or {}))
    lidar = Lidar(16, settings["sensor.fov_degrees"], period, settings["sensor.pulse_std"], *tilt, frames=100)
    costmap, monitor = ObstacleLayer(layer), CollisionMonitor(MONITOR)
    place, velocity, log = np.zeros(3), 0.0, []
    for _ in range(round(seconds / TICK)):
        boxes, broken = world(bench.now), fault if bench.now > 0.8 else None
        photons = (
            None if broken == "unplugged" else lidar.frames(place + mount[:3], boxes, **(broken or light))
        )
        scans = {f"/lidar/{topic}": x for topic, x in bench.tick(photons, place).items() if "scan" in topic}
        if scans:
            (link,) = bench.parts.messenger.builder.transforms(0, scan_is_parent=False).transforms
            turn = Rotation.from_quat([getattr(link.transform.rotation, axis) for axis in "xyzw"])
            for consumer in (costmap, monitor):
                consumer.take(scans, (optical_axes(*tilt) @ turn.as_matrix(), place + mount[:3]), bench.now)
        objection = monitor.objection(place[:2], bench.now)
        velocity = np.clip(0 if objection else speed, *(velocity + k * ACCELERATION * TICK for k in (-1, 1)))
        place = place + np.array([velocity * TICK, 0, 0])
        gap = min((box.low[0] for box in boxes), default=np.inf) - place[0] - NOSE
        log.append((velocity, gap, objection))
    speeds, gaps, objections = zip(*log, strict=True)
    marks = costmap.marks()
    return SimpleNamespace(
        speeds=np.round(speeds, 6),
        gap=min(gaps),
        objections=objections,
        in_lane=marks[abs(marks[:, 1]) < HALF_WIDTH / 2, 0],
        is_current=costmap.is_current(bench.now),
    )


@pytest.mark.parametrize("world", [wall, wire, walker])
@pytest.mark.parametrize("tilt", [(0, 0), (0.1, DOWN)], ids=["level", "tilted"])
def test_the_robot_stops_for_what_it_sees(monkeypatch, world, tilt):
    run = drive(monkeypatch, world, 2.6, tilt=tilt)
    assert run.speeds.max() == SPEED and not run.speeds[-8:].any()
    assert set(run.objections[-8:]) == {"obstacle"} and 0.3 < run.gap < 0.7
    assert run.is_current and run.in_lane.min() == pytest.approx(world(9)[0].low[0], abs=0.08)


@pytest.mark.parametrize("world", [wall, wire, walker])
@pytest.mark.parametrize("fault", [{"laser": 0, "ambient": 0.002}, "unplugged"], ids=["covered", "unplugged"])
def test_the_robot_stops_when_it_cannot_see(monkeypatch, world, fault):
    run = drive(monkeypatch, world, 2.0, fault=fault)
    assert run.speeds.max() == SPEED and not run.speeds[-6:].any()
    assert set(run.objections[24:]) == {"stale"} and run.gap > 0.3 and not run.is_current


def test_a_dead_laser_in_daylight_is_no_free_space(monkeypatch):
    run = drive(monkeypatch, wall, 2.0, fault={"laser": 0})
    assert set(run.objections[24:]) == {"stale"}


@pytest.mark.parametrize("light", [{"laser": 0}, {"laser": 0, "ambient": 0.002}], ids=["no laser", "covered"])
def test_a_sensor_that_never_saw_never_lets_the_robot_start(monkeypatch, light):
    assert not drive(monkeypatch, wall, 2.0, **light).speeds.any()


def test_merging_the_recipe_changes_nothing_of_a_robots_own_but_the_controllers_patience():
    own = {
        "local_costmap.local_costmap.ros__parameters.plugins": ["voxel_layer", "inflation_layer"],
        "local_costmap.local_costmap.ros__parameters.obstacle_layer.observation_sources": "scan",
        "collision_monitor.ros__parameters.polygons": ["FootprintApproach"],
        "collision_monitor.ros__parameters.observation_sources": ["scan"],
    }
    ours = flattened(NAV2)
    assert not ours.keys() & own.keys()
    assert [key for key in ours if ".spad" not in key] == [
        "controller_server.ros__parameters.costmap_update_timeout"
    ]


def test_a_post_keeps_its_mark_when_the_sun_hides_it(monkeypatch):
    post = [Box((2.2, -0.1, 0), (2.3, 0.1, 1))]
    run = drive(monkeypatch, lambda _: post, 3, speed=0, tilt=(0, DOWN), fault={"ambient": 4})
    assert (abs(run.in_lane - 2.2) < 0.06).sum() >= 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tilt": (0, DOWN)},
        {"tilt": (0, DOWN), "ambient": 0.002},
        {"tilt": (0, DOWN), "period": 1000},
        {"ambient": 1.5},
        {"tilt": (0, DOWN), "ambient": 1.5},
    ],
    ids=["level", "tilted", "dark", "short range", "sun", "tilted in the sun"],
)
def test_it_does_not_stop_in_an_empty_corridor(monkeypatch, options):
    run = drive(monkeypatch, lambda _: [], 3, **options)
    assert not any(run.objections[10:]) and set(run.speeds[20:]) == {SPEED} and run.is_current
    assert run.in_lane.size <= 2  # one false pixel's cells; a wall marks twelve or more


def test_a_tilted_sensor_marks_a_wall_two_metres_away_but_not_with_the_defaults(monkeypatch):
    def marks(layer):
        far = [Box((2.2, -1, 0), (2.4, 1, 3))]
        return drive(monkeypatch, lambda _: far, 0.5, tilt=(0, DOWN), speed=0, layer=layer).in_lane

    found = marks(LAYER)
    assert len(found) >= 12 and found == pytest.approx(2.2, abs=0.06)
    assert not marks({"observation_sources": "scan", "scan": {"topic": "/lidar/scan"}}).size


def test_a_short_range_clears_what_has_left_and_marks_no_wall_at_its_end(monkeypatch):
    def marks(layer, seconds=4.0):
        post = [Box((1.2, -0.05, 0), (1.3, 0.05, 1))]
        return drive(
            monkeypatch,
            lambda now: post * (now < 0.5),
            seconds,
            {"sensor.usual_return": [0.4, 1.0]},
            period=700,
            speed=0,
            layer=layer,
        ).in_lane

    assert marks(LAYER, 0.5).size and not marks(LAYER).size
    one_source = LAYER["spad_marks"] | {"clearing": True, "inf_is_valid": True}
    assert marks({"observation_sources": "scan", "scan": one_source}).size
