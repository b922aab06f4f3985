"""A camera beside the sensor: its calibration from a chessboard, and dense images in its pixels."""

import av
import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from plyfile import PlyData
from scipy.spatial.transform import Rotation
from zone_views import BINS, WIDTH, counts_of, picture, scene

from o3dsp_torch import Camera, CameraDensifier, PyramidFilter, Timing, to_surface
from o3dsp_torch.cli.main import main

from helpers import QUIET, o3dsp
from sensor_logs import arduino_lines, text

METRES, SQUARE = 0.01, 0.03  # in a bin, and of the board
TIMING, OPTICS = Timing(2 * METRES / 299_792_458), Camera.from_fov((8, 8), 40)
CAMERA, TURN, PLACE = Camera(240, 320, 280.0, 280.0, 163.0, 116.0), [0.02, -0.04, 0.03], [0.05, -0.01, 0.0]
POSE = np.eye(4)
POSE[:3, :3], POSE[:3, 3] = Rotation.from_rotvec(TURN).as_matrix(), PLACE
SENSOR = ["data.axes=NHWT", "data.gate=[0,127]", "data.keep_reflection=true", f"sensor.pulse_std={WIDTH}"]
SENSOR += ["sensor.fov_degrees=40", f"sensor.bin_seconds={TIMING.bin_seconds}"]


def rays_of(camera, pose, fine=1):
    row, column = (np.indices((fine * camera.height, fine * camera.width)) + 0.5) / fine - 0.5
    rays = np.stack([(column - camera.cx) / camera.fx, (row - camera.cy) / camera.fy, 1 + 0 * row], -1)
    return pose[:3, 3], rays / np.linalg.norm(rays, axis=-1, keepdims=True) @ pose[:3, :3].T


def panel_before_a_wall(origin, rays):
    """Metres along each ray, and the albedo there."""
    near, far = ((z - origin[2]) / rays[..., 2] for z in (0.45, 1.0))
    x, y, _ = np.moveaxis(origin + near[..., None] * rays, -1, 0)
    is_panel = (abs(x + 0.3 * y - 0.02) < 0.065) & (abs(y) < 0.09)
    return np.where(is_panel, near, far), np.where(is_panel, 0.9, 0.3)


def test_the_image_lies_in_the_cameras_pixels_and_what_the_sensor_misses_is_unknown():
    metres, albedo = panel_before_a_wall(*rays_of(OPTICS, np.eye(4), 8))
    (truth, paint), layer = panel_before_a_wall(*rays_of(CAMERA, POSE)), PyramidFilter(float(BINS), WIDTH)
    state = layer.forward_counts(counts_of(metres / METRES, albedo))
    densifier = CameraDensifier(layer, 15, OPTICS, TIMING, CAMERA, POSE)
    plain, guided = (to_surface(densifier(state, x), CAMERA, TIMING) for x in (None, picture(paint)))
    wrong = [np.mean(abs(x.range.numpy() - truth)[x.valid] > 0.03) for x in (plain, guided)]
    assert wrong[1] < min(0.01, 0.7 * wrong[0])

    origin, rays = rays_of(CAMERA, POSE)
    points = origin + truth[..., None] * rays
    slopes, distance = abs(points[..., :2] / points[..., 2:]).max(-1), np.linalg.norm(points, axis=-1)
    is_hidden = panel_before_a_wall(np.zeros(3), points / distance[..., None])[0] < distance - 0.1
    valid = guided.valid.numpy()
    assert not valid[slopes > 0.38].any() and valid[(slopes < 0.35) & ~is_hidden].mean() > 0.97
    assert is_hidden.sum() > 1000 and valid[is_hidden].mean() < 0.3


def board_views(folder, tilts):
    """Saves the camera's pictures of a wall with a board, and the sensor's two captures of each view."""
    (folder / "images").mkdir()
    captures = []
    for k, tilt in enumerate(tilts):
        axes, middle = Rotation.from_rotvec([*tilt, 0.1 * k]).as_matrix(), np.array([0.03, 0, 0.5 + 0.04 * k])
        seen = []
        for origin, rays in (rays_of(OPTICS, np.eye(4), 6), rays_of(CAMERA, POSE, 2)):
            metres = (middle - origin) @ axes[:, 2] / (rays @ axes[:, 2])
            seen.append((metres, (origin + metres[..., None] * rays - middle) @ axes / SQUARE + [5, 3.5, 0]))
        x, y, _ = np.moveaxis(np.floor(seen[1][1]), -1, 0)
        grey = np.where((x >= 0) & (x < 10) & (y >= 0) & (y < 7) & ((x + y) % 2 == 0), 30, 220).astype(
            np.uint8
        )
        Image.fromarray(grey).reduce(2).save(folder / "images" / f"view{k}.png")
        # A recording's times count from the middle of its first bin.
        captures += [
            counts_of(seen[0][0] / METRES, 1 + 0 * seen[0][0], zero=0.5, seed=n).numpy() for n in (k, 99)
        ]
    np.save(folder / "board.npy", np.stack(captures).astype(np.uint16))
    return [
        "calibrate",
        f"board={folder / 'board.npy'}",
        f"images={folder / 'images'}",
        f"square={SQUARE}",
        *SENSOR,
    ]


def test_a_board_places_the_camera_and_a_run_then_uses_its_pixels(tmp_path, capsys):
    tilts = [(0.4, 0), (-0.4, 0.1), (0, 0.4), (0.1, -0.4), (0.3, 0.3), (-0.3, -0.3), (0, 0)]
    calibrate = board_views(tmp_path, tilts)
    o3dsp("calibrate", tmp_path / "profile", *calibrate[1:])
    found = yaml.safe_load((tmp_path / "profile" / "profile.yaml").read_text())["camera"]
    np.testing.assert_allclose(found["intrinsics"], [280, 280, 163, 116], atol=3)
    np.testing.assert_allclose(found["pose"][:3], PLACE, atol=0.006)
    np.testing.assert_allclose(Rotation.from_quat(found["pose"][3:]).as_rotvec(), TURN, atol=0.015)

    reading = ["data=recording", f"data.path={tmp_path / 'board.npy'}", *SENSOR[:3], *QUIET, "every=2"]
    o3dsp(
        "run",
        tmp_path / "out",
        *reading,
        f"sensor.profile={tmp_path / 'profile'}",
        f"guide={tmp_path / 'images'}",
    )
    depth = np.load(tmp_path / "out" / "result.npz")["dense_depth"]
    assert depth.shape == (7, 240, 320) and depth[-1, 116, 163] == pytest.approx(0.74, abs=0.01)

    for more, said in (
        ("square=0.06", "check square="),
        ("corners=[7,5]", "inner corners"),
        ("images=null", "together"),
    ):
        assert main([*calibrate, more, f"out={tmp_path / 'bad'}"]) == 2
        assert said in capsys.readouterr().err


def test_views_from_one_side_are_refused(tmp_path, capsys):
    assert (
        main([*board_views(tmp_path, [(0.15 * k, 0) for k in range(-2, 3)]), f"out={tmp_path / 'out'}"]) == 2
    )
    assert "tilt the sensor" in capsys.readouterr().err


def test_a_multizone_log_gets_a_dense_image_by_default(tmp_path):
    (tmp_path / "log.txt").write_text(text(arduino_lines()))
    reading = ["data=recording", f"data.path={tmp_path / 'log.txt'}", *QUIET]
    o3dsp("run", tmp_path / "on", *reading, "outputs.ply=true", "outputs.depth_png=true")
    o3dsp("run", tmp_path / "off", *reading, "scale=1")
    on, off = (np.load(tmp_path / name / "result.npz") for name in ("on", "off"))
    assert set(on) - set(off) == {"dense_tof", "dense_std", "dense_presence", "dense_depth"}
    np.testing.assert_array_equal(on["clear_tof"], off["clear_tof"])
    np.testing.assert_allclose(on["dense_tof"][-1, 7::15, 7::15], on["tof"][-1], atol=1)
    png = np.asarray(Image.open(max((tmp_path / "on" / "dense_depth").iterdir())))
    assert png.shape == (45, 45) and np.mean(abs(png / 1e3 - on["dense_depth"][-1]) < 1e-3) > 0.5
    cloud = PlyData.read(max((tmp_path / "on" / "dense_ply").iterdir()))["vertex"]
    np.testing.assert_allclose(cloud["z"], on["dense_depth"][-1][on["dense_presence"][-1] > 0.5], rtol=1e-5)


@pytest.mark.parametrize("kind", ["folder", "video"])
def test_a_guide_is_paired_with_the_captures_in_order(tmp_path, kind, capsys):
    scenes = [scene(seed=seed) for seed in range(3)]
    guide = tmp_path / ("guide.mkv" if kind == "video" else "")
    np.save(tmp_path / "zones.npy", np.stack([counts_of(*x, zero=0.5) for x in scenes]))
    images = [Image.fromarray((255 * picture(albedo)[0]).to(torch.uint8).numpy()) for _, albedo in scenes]
    if kind == "folder":
        (guide := tmp_path / "images").mkdir()
        for number, image in zip((8, 9, 10), images, strict=True):
            image.save(guide / f"frame{number}.png")
    else:
        with av.open(str(guide), "w") as video:
            stream = video.add_stream("ffv1", 30, width=64, height=64, pix_fmt="gray")
            for image in [*np.repeat(np.stack(images), 2, 0), None]:  # it is twice as fast as the sensor
                video.mux(stream.encode(None if image is None else av.VideoFrame.from_ndarray(image, "gray")))
    reading = ["data=recording", f"data.path={tmp_path / 'zones.npy'}", *SENSOR, *QUIET, "odometry=false"]
    o3dsp("run", tmp_path / "guided", *reading, f"guide={guide}")
    o3dsp("run", tmp_path / "plain", *reading, "scale=8")
    guided, plain = (
        abs(np.load(tmp_path / name / "result.npz")["dense_tof"] - [tof for tof, _ in scenes]).mean((1, 2))
        for name in ("guided", "plain")
    )
    assert (guided < 0.9 * plain).all()

    assert main(["run", *reading, f"guide={guide}", "scale=15", f"out={tmp_path / 'bad'}"]) == 2
    assert "is 64x64, and must be 120x120" in capsys.readouterr().err
    if kind == "folder":
        (guide / "frame9.png").unlink()
        assert main(["run", *reading, f"guide={guide}", f"out={tmp_path / 'bad'}"]) == 2
        assert "2 images for 3 maps" in capsys.readouterr().err
