"""`o3dsp run` with a camera that moves: the poses that it takes, and those that it gives."""

import json

import numpy as np
import pytest
import torch
from plyfile import PlyData
from rosbags import rosbag2, typesys
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from o3dsp_torch import Pulse, PyramidFilter, load_state
from o3dsp_torch.cli.main import main
from o3dsp_torch.simulation.room import Room
from o3dsp_torch.simulation.simulator import Simulation

from helpers import QUIET, o3dsp, shared
from sensor_logs import ROOM, sent, tmf_captures

SCENE = {"shape": [18, 24], "speed": 0.4, "signal": 4.0, "ambient": 10.0}
COUNT, RATE, START = 12, 30.0, 1.7e9
WALK = ["experiment=demo", f"data.frames={COUNT}", *(f"data.scene.{k}={x}" for k, x in SCENE.items()), *QUIET]
TRUE = np.stack([Room(**SCENE).pose(k) for k in range(COUNT)])
IN_A_MAP = np.eye(4)
IN_A_MAP[:3, :3], IN_A_MAP[:3, 3] = Rotation.from_rotvec([-1.2, 0.4, 2]).as_matrix(), (4.5e5, 5.4e6, 30)


def tum(path, stamps, poses, mark=" "):
    rows = np.column_stack([stamps, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()])
    np.savetxt(path, rows, "%.7f", mark, header="ground truth\ntimestamp tx ty tz qx qy qz qw")
    return path


def assert_at(found, true, metres, degrees):
    off = np.linalg.inv(true) @ found
    assert np.linalg.norm(off[:, :3, 3], axis=1).max() < metres
    assert np.degrees(Rotation.from_matrix(off[:, :3, :3]).magnitude()).max() < degrees


def cloud(folder):
    points = PlyData.read(folder / "merged.ply")["vertex"]
    return np.column_stack([points[axis] for axis in "xyz"]), points["std"]


def test_the_demo_finds_its_path_and_merges_its_points(tmp_path):
    metrics, result = o3dsp("run", tmp_path, *WALK), np.load(tmp_path / "result.npz")
    assert metrics["accuracy"]["gross"] < metrics["compared"]["accuracy"]["gross"]
    assert_at(result["pose"], TRUE, 0.06, 2)
    assert result["tracked"][1:].all() and result["pose_covariance"].shape == (COUNT, 6, 6)
    rows = np.loadtxt(tmp_path / "trajectory.txt")
    np.testing.assert_allclose(rows[:, 0], np.arange(1, COUNT + 1) / RATE, atol=1e-6)
    np.testing.assert_allclose(rows[:, 1:4], result["pose"][:, :3, 3], atol=1e-6)
    np.testing.assert_allclose(
        Rotation.from_quat(rows[:, 4:]).as_matrix(), result["pose"][:, :3, :3], atol=1e-6
    )

    points, std = cloud(tmp_path)
    far = points[:, 2] > 3.9  # the back wall, 4 m from the start, where a pixel is 0.18 m wide
    assert far.sum() > 300 and abs(np.median(points[far, 2]) - 4) < 0.03
    assert (std[far] > 0.18 / np.sqrt(6)).all() and np.median(std[far]) < 0.15


@pytest.mark.parametrize(("times", "mark"), [(np.arange(COUNT), " "), (np.arange(-2, 16, 0.7), ",")])
def test_poses_from_a_tum_file_give_results_in_its_frame(tmp_path, times, mark):
    """One for each capture may be stamped at its start. Others are interpolated at each capture's end."""
    poses = IN_A_MAP @ np.stack([Room(**SCENE).pose(k) for k in times])
    file = tum(tmp_path / "poses.txt", START + (times + (len(times) != COUNT)) / RATE, poses, mark)
    o3dsp("run", tmp_path / "out", *WALK, "compare=null", f"poses={file}", f"outputs.start_time={START}")
    assert_at(np.load(tmp_path / "out" / "result.npz")["pose"], IN_A_MAP @ TRUE, 0.015, 0.4)
    ahead = ((cloud(tmp_path / "out")[0] - IN_A_MAP[:3, 3]) @ IN_A_MAP[:3, :3])[:, 2]
    assert abs(np.median(ahead[ahead > 3.9]) - 4) < 0.015


def test_poses_that_cannot_be_used_get_a_clear_error(tmp_path, capsys):
    stamps, file = np.arange(COUNT) / RATE, tmp_path / "poses.txt"

    def error(*more):
        assert main(["run", *WALK, f"poses={file}", f"out={tmp_path / 'out'}", *more]) == 2
        return capsys.readouterr().err

    assert "poses.txt" in error()
    tum(file, START + stamps, TRUE)
    assert "misses the recording" in error() and "outputs.start_time" in error()
    assert "model=pyramid" in error("model=o3dsp") and "odometry=false" in error("odometry=false")
    np.savetxt(file, np.column_stack([stamps, np.ones((COUNT, 7))]))
    assert "no rigid motion" in error()
    np.savetxt(file, TRUE[:, :3].reshape(COUNT, 12))
    assert "12 columns" in error()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("has_transforms", [True, False])
def test_a_bags_odometry_is_taken_where_the_mount_is_known(tmp_path, has_transforms):
    store, scene = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE), Room(**SCENE)
    kinds = {name.rpartition("/")[2]: kind for name, kind in store.types.items()}
    mount = np.array([[0, 0, 1, 0.2], [-1, 0, 0, 0], [0, -1, 0, 0.5], [0, 0, 0, 1]])

    def parts(pose, place):
        return kinds[place](*pose[:3, 3]), kinds["Quaternion"](*Rotation.from_matrix(pose[:3, :3]).as_quat())

    with rosbag2.Writer(tmp_path / "bag", version=8) as bag:
        topics = {"/lidar/histograms": "Image", "/odom": "Odometry", "/tf_static": "TFMessage"}
        links = [
            bag.add_connection(name, kinds[x].__msgtype__, typestore=store) for name, x in topics.items()
        ]
        for k, counts in enumerate(Simulation(scene, Pulse.gaussian(1.0), COUNT).histograms(340)):
            time, data = kinds["Time"](100, k * 33_000_000), counts.numpy().astype("<f4").ravel().view("u1")
            image = kinds["Image"](kinds["Header"](time, "optics"), 18, 24, "32FC340", 0, 24 * 1360, data)
            pose = kinds["Pose"](*parts(IN_A_MAP @ TRUE[k] @ np.linalg.inv(mount), "Point"))
            still = kinds["Twist"](*[kinds["Vector3"](0.0, 0.0, 0.0)] * 2)
            both = (
                kinds["PoseWithCovariance"](pose, np.zeros(36)),
                kinds["TwistWithCovariance"](still, np.zeros(36)),
            )
            odometry = kinds["Odometry"](kinds["Header"](time, "odom"), "base", *both)
            link = kinds["Header"](time, "base"), "optics", kinds["Transform"](*parts(mount, "Vector3"))
            frames = kinds["TFMessage"]([kinds["TransformStamped"](*link)] * has_transforms)
            for where, message in zip(links, (image, odometry, frames), strict=True):
                bag.write(where, k + 1, store.serialize_cdr(message, where.msgtype))
    given = [
        "data=recording",
        f"data.path={tmp_path / 'bag'}",
        "sensor.pulse_std=1",
        "sensor.fov_degrees=57.6",
    ]
    given += [f"sensor.bin_seconds={scene.timing.bin_seconds}", "sensor.time_offset=-0.5", *QUIET]
    if not has_transforms:
        assert any("set mount=" in note for note in o3dsp("run", tmp_path / "without", *given)["notes"])
    o3dsp("run", tmp_path / "out", *given, *["mount=[0.2,0,0.5,0,0,0]"] * (not has_transforms))
    assert_at(np.load(tmp_path / "out" / "result.npz")["pose"], IN_A_MAP @ TRUE, 0.015, 0.4)
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "out" / "trajectory.txt")[:, 0], 100 + 0.033 * np.arange(COUNT)
    )


def test_a_logs_pose_that_is_no_rigid_motion_is_named(tmp_path, capsys):
    records = [{"hists": x[1:].tolist(), "pose": np.eye(4).tolist()} for x in tmf_captures(sent(ROOM))]
    records[2]["pose"][0][0] = 1.1
    (tmp_path / "log.json").write_text(json.dumps(records))
    given = ["data=recording", f"data.path={tmp_path / 'log.json'}", "sensor.mode=long_range", *QUIET]
    assert main(["run", *given, f"out={tmp_path / 'out'}"]) == 2
    assert "capture 3 is no rigid motion" in capsys.readouterr().err
    assert not o3dsp("run", tmp_path / "out", *given, "poses=none")["odometry"]["poses_given"]


def test_a_real_sensors_views_merge_onto_the_objects_mesh(tmp_path):
    log, mesh = shared("tmf8820/tall_block.json"), shared("tmf8820/tall_block.stl")
    o3dsp("run", tmp_path, "data=recording", f"data.path={log}", "data.captures=[1,48]", "scale=1", *QUIET)
    places = np.array([record["pose"] for record in json.loads(log.read_text())])[:48, :3, 3]
    assert abs(np.load(tmp_path / "result.npz")["pose"][:, :3, 3] - places).max() < 0.003
    corners = np.frombuffer(mesh.read_bytes()[84:], "(3,)<f4,(3,3)<f4,<u2")["f1"].astype(float)
    areas = np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1)
    rng = np.random.default_rng(0)
    chosen = corners[rng.choice(len(areas), 300_000, p=areas / areas.sum())]
    points, std = cloud(tmp_path)
    misses = KDTree((rng.dirichlet([1, 1, 1], len(chosen))[..., None] * chosen).sum(1)).query(points)[0]
    half_a_zone = np.median(np.load(tmp_path / "result.npz")["range"]) * np.tan(np.radians(5.5))
    assert len(points) > 200 and np.median(misses) < half_a_zone and np.mean(misses < 2 * std) > 0.9


def test_it_is_off_for_a_still_scene_and_states_go_both_ways(tmp_path):
    brief = [*WALK, "compare=null", "data.frames=2", "outputs.state=true"]
    assert o3dsp("run", tmp_path / "still", *brief, "model.motion=0")["odometry"] is None
    assert o3dsp("run", tmp_path / "off", *brief, "odometry=false")["odometry"] is None
    assert o3dsp("run", tmp_path / "on", *brief, f"state={tmp_path / 'off' / 'state.npz'}")["odometry"]
    state, frames = load_state(tmp_path / "on" / "state.npz", PyramidFilter(340.0, 1.0))
    assert frames == 4 and torch.allclose(state.exposure[-1], torch.tensor(4.0), atol=0.01)
