"""The node's work, without ROS."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from rosbags import rosbag2, typesys

from o3dsp_torch import O3DSP, Camera, InputError, PyramidFilter, Timing, open_recording
from o3dsp_torch.outputs.writer import Sensor
from o3dsp_torch.recordings import ros_images
from o3dsp_torch.robot.intake import Intake
from o3dsp_torch.robot.perception import ERROR, Perception
from o3dsp_torch.robot.poses import Track
from o3dsp_torch.robot.right_of_way import RightOfWay

from helpers import PERIOD, STD, cube, gross, photons, step_scene

FRAMES = photons(step_scene(), 40).floor().numpy()


def image(values, encoding, dtype, padding=0):
    rows = np.pad(values.astype(dtype).reshape(len(values), -1).view(np.uint8), ((0, 0), (0, padding)))
    layout = {"height": len(values), "width": values.shape[1], "step": rows.shape[1], "encoding": encoding}
    return {**layout, "is_bigendian": int(dtype[0] == ">"), "data": rows.ravel()}


@pytest.mark.parametrize(
    ("encoding", "dtype"), [("32FC1", "<f4"), ("32FC1", ">f4"), ("16UC1", ">u2"), ("mono16", "<u2")]
)
@pytest.mark.parametrize("padding", [0, 3])
def test_frames_in_any_layout(encoding, dtype, padding):
    stored = (FRAMES if "f" in dtype else np.nan_to_num(FRAMES, nan=9999)).reshape(-1, 14)
    message = SimpleNamespace(**image(stored, encoding, dtype, padding))
    np.testing.assert_array_equal(ros_images.frames_of(message, (12, 14), [9999]), FRAMES)
    for fault in ({"step": 2}, {"height": 7}, {"encoding": "rgb8"}, {"width": 0}, {"width": 13}):
        with pytest.raises(InputError):
            ros_images.frames_of(SimpleNamespace(**vars(message) | fault), (12, 14), [])


@pytest.mark.parametrize("topic", ["photons", "histograms"])
def test_a_bag_of_the_input_topics_is_a_recording(tmp_path, topic):
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    counts = cube(np.full((8, 12, 14), 40.0), 30, 9, 64).numpy()
    types = {name.rpartition("/")[2]: kind for name, kind in store.types.items()}
    images = [image(part.reshape(-1, 14), "32FC1", "<f4") for part in np.split(FRAMES, 8)]
    if topic == "histograms":
        images = [
            image(x, "16UC64", "<u2") if k % 2 else image(x.reshape(-1, 64), "32FC1", "<f4")
            for k, x in enumerate(counts)
        ]
    images.insert(3, images[0] | {"step": 1})
    with rosbag2.Writer(tmp_path / "bag", version=8) as bag:
        link = bag.add_connection(f"/lidar/{topic}", "sensor_msgs/msg/Image", typestore=store)
        for k, fields in enumerate(images):
            header = types["Header"](types["Time"](k - (k > 3), 0), "f")
            bag.write(link, 1 + k // 2, store.serialize_cdr(types["Image"](header, **fields), link.msgtype))
    with open_recording(
        tmp_path / "bag", shape=[12, 14], gate=[0, PERIOD if topic == "photons" else 63]
    ) as recording:
        assert "left out 1 of 9 messages" in recording.notes[0]
        assert recording.frame_rate == (5 if topic == "photons" else 1)
        if topic == "photons":
            np.testing.assert_array_equal(torch.cat(list(recording.chunks(7, start=11))), FRAMES[11:])
        else:
            np.testing.assert_array_equal(torch.stack(list(recording.histograms())), counts)


def test_a_flood_drops_the_oldest_and_counts_every_frame():
    intake = Intake(capacity=10 * FRAMES[0].size)
    for stamp in range(1000):
        intake.offer(FRAMES[: 40 if stamp == 500 else 3], stamp, "")
    blocks = intake.take(0)
    assert [block.stamp for block in blocks] == [997, 998, 999]
    assert blocks[0].missed == intake.counts["dropped frames"] == intake.counts["frames"] - 9


@pytest.mark.parametrize(
    ("odd", "stamp", "kind"), [(FRAMES[:1, :5], 99, "size changes"), (FRAMES[:1], 5, "backward stamps")]
)
def test_one_odd_message_is_dropped_and_three_start_afresh(odd, stamp, kind):
    intake = Intake(10**6)
    for photons_, when in [(FRAMES[:1], 50), (odd, stamp), (FRAMES[:1], 51), *[(odd, stamp)] * 4]:
        intake.offer(photons_, when, "")
    assert [(x.stamp, x.afresh) for x in intake.take(0)] == [
        (50, False),
        (51, False),
        (stamp, True),
        (stamp, False),
    ]
    assert intake.counts[kind] == 4


def perception_of(layer, camera, track=None, timeout=1e3, mapper=None):
    intake, sensor = Intake(10**7), Sensor(PERIOD, STD, timing=Timing(1e-11))
    options = {"rate": 1e4, "timeout": timeout, "shape": None, "frame_id": "f", "mapper": mapper}
    return intake, Perception(layer, sensor, intake, track or Track([0] * 6), lambda _: camera, **options)


def next_report(perception):
    return next(filter(None, (perception.step(int) for _ in range(100))))


def test_a_failure_in_the_filter_gives_an_unknown_map_and_then_recovers(monkeypatch):
    intake, perception = perception_of(layer := O3DSP(PERIOD, STD), Camera.from_fov((12, 14), 30))
    with monkeypatch.context() as patch:
        patch.setattr(layer, "advance", None)
        intake.offer(FRAMES, 7, "optics")
        assert next_report(perception).snapshot is None
    assert perception.health()[0] == ERROR
    intake.offer(FRAMES, 8, "optics")
    assert next_report(perception)[1:3] == (8, "optics")


def test_scans_go_on_from_the_counts_while_a_map_is_being_made():
    jobs, scene = [], np.full((12, 14), 1800.0)
    mapper = SimpleNamespace(submit=lambda *job: jobs.append((Future(), job)) or jobs[-1][0])
    intake, perception = perception_of(
        PyramidFilter(PERIOD, STD), Camera.from_fov((12, 14), 30), mapper=mapper
    )
    for stamp, tof in enumerate((1800, 1800, 600)):
        intake.offer(photons(scene * 0 + tof, 300).numpy(), stamp, "")
        report = next_report(perception)
        metres = tof * report.sensor.timing.metres_per_bin
        assert (report.stamp, report.snapshot) == (stamp, None) and (report.sight.clear < metres).all()
        np.testing.assert_allclose(report.sight.obstacles[0], metres, rtol=0.02)

    ((future, (function, *arguments)),) = jobs
    future.set_result(function(*arguments))
    report = next_report(perception)
    assert (report.stamp, report.sight) == (0, None) and gross(report.snapshot.estimate.tof, scene) == 0

    intake.offer(photons(scene, 300).numpy(), 5, "")
    assert len(next_report(perception).sight.obstacles) > 1
    perception.reset()
    jobs[-1][0].set_result(function(*arguments))
    assert not next_report(perception).is_known  # a map of what was forgotten is dropped


def test_a_map_waits_while_a_scan_has_the_right_of_way():
    way = RightOfWay()

    def work():
        with way:
            return torch.ones(3).sum()

    with ThreadPoolExecutor(1) as pool:
        with way.taken():
            job = pool.submit(work)
            assert not wait([job], 0.2).done
        assert job.result(30) == 3
