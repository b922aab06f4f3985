"""The node's own odometry and dense image, from a sensor that drives down a corridor."""

import numpy as np
import pytest

from robot.bench import TICK, Bench, pixels
from robot.corridor import Box, Lidar

SPEED, FRAMES = 0.4, 150
BOXES = [Box((2.6, -0.8, 0), (2.8, 0.8, 2.4)), Box((1.6, 0.1, 0), (1.9, 0.5, 0.6))]
WIDE = {"sensor.fov_degrees": 50, "input.mount": [0, 0, 0.4, 0, 0, 0]}


def driven(bench, lidar, steps, wheels=None):
    for step in steps:
        place = (SPEED * TICK * step, 0, 0)
        last = bench.tick(
            lidar.frames(np.add(place, (0, 0, 0.4)), BOXES), wheels and np.multiply(place, wheels)
        )
    return last


@pytest.mark.parametrize("wheels", [None, 1.0, 2.5], ids=["none", "right", "slipping"])
def test_it_publishes_its_pose_and_speed_as_ros_orders_them(monkeypatch, wheels):
    bench, lidar = Bench(monkeypatch, WIDE), Lidar(20, 50, 2500, 14, 0, 0, FRAMES)
    last = driven(bench, lidar, range(10), wheels)
    message, place = last["odometry"], last["odometry"].pose.pose.position
    assert (message.header.frame_id, message.child_frame_id) == ("lidar_odom_frame", "lidar_optical_frame")
    np.testing.assert_allclose([place.x, place.y, place.z], [0, 0, 9 * SPEED * TICK], atol=0.03)
    assert message.twist.twist.linear.z == pytest.approx(SPEED, abs=0.1)
    variances = message.pose.covariance.reshape(6, 6).diagonal()
    assert variances[2] < min(1e-3, variances[0]) and (variances > 0).all()  # the far wall pins down z
    assert np.nanmedian(pixels(last["depth/closing_speed"])[6:10, 10:14]) == pytest.approx(SPEED, rel=0.3)

    bench.parts.perception.reset()
    after = driven(bench, lidar, range(10, 12), wheels)["odometry"].pose
    assert abs(after.pose.position.z - place.z) < 0.05 and after.covariance[0] > 0.99


def test_it_can_be_turned_off(monkeypatch):
    bench = Bench(monkeypatch, WIDE | {"odometry": False})
    assert "odometry" not in {
        *driven(bench, Lidar(8, 50, 2500, 14, 0, 0, FRAMES), range(2)),
        *bench.parts.messenger.topics,
    }


def test_the_dense_image_has_its_own_optics_and_leaves_the_scans_alone(monkeypatch):
    def last_of(settings, guide=None):
        bench, lidar = Bench(monkeypatch, WIDE | settings), Lidar(8, 50, 2500, 14, 0, 0, 2000)
        if guide is not None:
            bench.parts.intake.offer_guide(guide, round(1e9 * TICK))
        return bench, driven(bench, lidar, [0])

    (_, plain), (bench, dense) = last_of({}), last_of({"scale": 5})
    info, zones = dense["dense/camera_info"], dense["depth/camera_info"]
    assert (info.height, info.k[0], info.k[2]) == (40, 5 * zones.k[0], 19.5)
    assert np.nanmedian(pixels(dense["dense/image_rect"])[12:20, 20:28]) == pytest.approx(2.6, abs=0.05)
    np.testing.assert_array_equal(dense["scan_clear"].ranges, plain["scan_clear"].ranges)
    assert np.isnan(pixels([bench.tick(None) for _ in range(12)][-1]["dense/image_rect"])).all()

    stripes = np.tile(np.arange(40, dtype=np.float32) % 2, (1, 40, 1))
    guided = last_of({"scale": 5, "input.guide": "image"}, stripes)[1]
    assert not np.array_equal(*(pixels(x["dense/std"]) for x in (guided, dense)), equal_nan=True)
    bench, misfit = last_of({"scale": 5, "input.guide": "image"}, stripes[:, :30])
    assert "must be 40x40" in bench.health()[1] and "dense/image_rect" in misfit
