"""Each output is read back with another library than the one that wrote it."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from mcap_ros2.reader import read_ros2_messages
from PIL import Image
from plyfile import PlyData
from scipy.spatial.transform import Rotation
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from o3dsp_torch import PyramidFilter
from o3dsp_torch.cli.main import main
from o3dsp_torch.outputs.writer import Sensor, Snapshot

from helpers import QUIET, o3dsp, photons

METRES = 1e-11 * 299_792_458 / 2
SENSOR = [
    "sensor.bin_seconds=1e-11",
    "sensor.intrinsics=[20,20,9.5,7.5]",
    "sensor.frame_rate=1000",
    "sensor.time_offset=5000",
]


def wall_under_sky(folder, *outputs):
    """The results for a wall 2 m ahead, under an empty sky."""
    row, column = np.mgrid[:16, :20]
    tof = 2 / METRES * np.sqrt(1 + ((column - 9.5) / 20) ** 2 + ((row - 7.5) / 20) ** 2)
    np.save(folder / "f.npy", 5000 + photons(np.where(row < 6, np.inf, tof), 300).double().numpy())
    o3dsp(
        "run",
        folder / "out",
        "data=recording",
        f"data.path={folder / 'f.npy'}",
        "every=150",
        "model.motion=0",
        "outputs.start_time=100",
        *SENSOR,
        *outputs,
    )
    return folder / "out"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    outputs = [f"outputs.{name}=true" for name in ("ply", "depth_png", "bag", "rerun")]
    return wall_under_sky(tmp_path_factory.mktemp("writers"), *outputs)


def test_ply(out):
    vertices = PlyData.read(out / "ply" / "0000000300.ply")["vertex"]
    assert abs(vertices.count - 200) <= 4
    assert np.percentile(abs(vertices["z"] - 2), 97) < 0.01
    assert 0 < np.median(vertices["std"]) < 14 * METRES
    assert np.median(vertices["reflectivity"]) == pytest.approx(-0.6 * np.log(0.5), rel=0.15)


def test_depth_png(out):
    with Image.open(out / "depth" / "0000000300.png") as picture:
        depth = np.array(picture)
    assert depth.dtype == np.uint16
    assert not depth[:5].any()
    assert abs(depth[7:].astype(int) - 2000).max() < 12


def test_bag(out):
    messages = list(read_ros2_messages(next((out / "bag").glob("*.mcap"))))
    images = ["image_rect", "std", "closing_speed", "closing_speed_std", "camera_info"]
    topics = [*(f"depth/{x}" for x in images), "points", "scan", "scan_clear"]
    assert [x.channel.topic for x in messages] == ["/tf_static", *2 * [f"/lidar/{x}" for x in topics]]
    (link,) = messages[0].ros_msg.transforms
    image, *_, info, cloud, scan, clear = (x.ros_msg for x in messages[9:])
    assert np.less(clear.ranges, scan.ranges).all()
    assert (link.header.frame_id, link.child_frame_id) == (scan.header.frame_id, image.header.frame_id)
    turn = Rotation.from_quat([getattr(link.transform.rotation, axis) for axis in "xyzw"])
    np.testing.assert_allclose(turn.apply([[0, 0, 1], [1, 0, 0]]), [[1, 0, 0], [0, -1, 0]], atol=1e-9)
    angles = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
    np.testing.assert_allclose(scan.ranges * np.cos(angles), 2, atol=0.05)
    for message in (image, info, cloud):
        assert (message.header.stamp.sec, message.header.stamp.nanosec, message.header.frame_id) == (
            100,
            300_000_000,
            "lidar_optical_frame",
        )
    depth = np.frombuffer(image.data, "<f4").reshape(image.height, image.step // 4)
    assert image.encoding == "32FC1"
    assert not np.isfinite(depth[:4]).any()
    np.testing.assert_allclose(depth[7:], 2, atol=0.012)
    assert list(info.k) == [20, 0, 9.5, 0, 20, 7.5, 0, 0, 1]
    points = np.frombuffer(cloud.data, "<f4").reshape(cloud.height, cloud.width, cloud.point_step // 4)
    assert [field.name for field in cloud.fields] == ["x", "y", "z", "std", "intensity"]
    assert np.isnan(points[:4, :, :3]).all()
    assert not cloud.is_dense
    np.testing.assert_allclose(points[15, 19, :3], [0.95, 0.75, 2], atol=0.012)


@pytest.mark.parametrize("model", ["tracker", "pyramid"])
def test_the_bag_calls_free_what_is_clear_to_the_end_of_the_period_and_nothing_else(tmp_path, model):
    out = wall_under_sky(tmp_path, f"model={model}", "outputs.bag=true", *QUIET)
    *_, last = read_ros2_messages(next((out / "bag").glob("*.mcap")), topics=["/lidar/depth/image_rect"])
    free, result = np.isposinf(np.frombuffer(last.ros_msg.data, "<f4")), np.load(out / "result.npz")
    end = result["first_tof"].max() if model == "pyramid" else np.inf
    np.testing.assert_array_equal(free, result.get("clear_tof", result["tof"])[-1].ravel() >= end)


def test_rerun(out):
    listing = subprocess.run(
        [sys.executable, "-m", "rerun", "rrd", "print", out / "view.rrd"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "/lidar/points" in listing.stdout
    assert "Points3D:positions" in listing.stdout


def test_pictures_and_tensorboard(out):
    with Image.open(out / "animation.gif") as animation, Image.open(out / "summary.png") as summary:
        assert animation.n_frames == 2
        assert np.asarray(summary).std() > 30
    log = EventAccumulator(str(out / "tensorboard")).Reload()
    assert [event.step for event in log.Scalars("map/median_std")] == [150, 300]
    assert {"maps/range", "maps/uncertainty"} <= set(log.Tags()["images"])


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["outputs.ply=true"], "sensor.bin_seconds"),
        (["outputs.ply=true", SENSOR[0]], "sensor.fov_degrees"),
        (["outputs.bag=true", *SENSOR[:2]], "sensor.frame_rate"),
        (["outputs.depth_png=true", "sensor.bin_seconds=1e-8", SENSOR[1]], "outputs.depth_unit=0.05"),
        (["outputs.rerun=true", *SENSOR], 'pip install ".[rerun]"'),
    ],
)
def test_what_an_output_lacks_is_named_before_anything_is_written(
    tmp_path, capsys, monkeypatch, arguments, text
):
    monkeypatch.setitem(sys.modules, "rerun", None)
    assert main(["run", "model=o3dsp", *arguments, f"out={tmp_path / 'out'}"]) == 2
    assert text in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_dead_pixel_that_the_filter_fills_in_is_no_surface():
    frames = 900 + 14 * torch.randn(100, 9, 9, generator=torch.Generator().manual_seed(0))
    frames[:, 4, 4] = torch.nan
    layer = PyramidFilter(2500.0, 14.0)
    nearest, _ = Snapshot.of(Sensor(2500.0, 14.0), 100, layer.all_maps(layer.advance(frames))).layers
    assert (nearest.presence < 0.5).nonzero().tolist() == [[4, 4]]
