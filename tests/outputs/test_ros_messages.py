"""Unknown is never free, and the depth is that of the nearest surface."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from o3dsp_torch import O3DSP, Camera, InputError, PyramidFilter, SurfaceTracker, Timing
from o3dsp_torch.outputs.laser_scan import Scanner
from o3dsp_torch.outputs.ros_messages import MessageBuilder
from o3dsp_torch.outputs.sight import Sight
from o3dsp_torch.outputs.writer import Sensor, Snapshot
from o3dsp_torch.recordings.ros_images import camera_of
from o3dsp_torch.robot.poses import Track

from helpers import PERIOD, STD, photons
from robot.corridor import optical_axes

SENSOR = Sensor(PERIOD, STD, timing=Timing(1e-11), camera=Camera.from_fov((12, 24), 10))
METRES = SENSOR.timing.metres_per_bin


def published(frames, kind=PyramidFilter, **options):
    layer = kind(PERIOD, STD)
    builder = MessageBuilder(lambda _, **fields: SimpleNamespace(**fields), SENSOR, "f", **options)
    made = builder.messages(Snapshot.of(SENSOR, 0, layer.all_maps(layer.advance(frames))), 0)
    depth, cloud = (made[topic].data.view("<f4") for topic in ("depth/image_rect", "points"))
    return (
        depth.reshape(12, 24),
        cloud.reshape(2, 12, 24, 5)[..., 2],
        made["scan"].ranges[::-1],
        made["scan_clear"].ranges[::-1],
    )


def test_masked_pixels_are_unknown_the_sky_is_free_and_a_veil_is_an_obstacle():
    sky = np.broadcast_to(np.arange(24) < 12, (12, 24))
    frames = photons(np.where(sky, np.inf, 1800.0), 4500, detect=np.where(sky, 0.05, 0.5))
    frames[..., :4] = torch.nan
    frames[::9, :, 20:] = 600 + STD * torch.randn(500, 12, 4)
    depth, cloud, scan, clear = published(frames)
    assert np.isnan(clear[:4]).all() and np.median(clear[5:11]) > 0.99 * PERIOD * METRES
    assert (scan[13:] - clear[13:]).min() > 0 and np.median(scan[13:] - clear[13:]) < 3 * STD * METRES
    for found in (depth, scan[None]):
        assert np.isnan(found[:, :3]).all() and np.isposinf(found[:, 6:10]).all()
        np.testing.assert_allclose(found[:, 13:17], 1800 * METRES, rtol=0.02)
        np.testing.assert_allclose(found[:, 21:], 600 * METRES, rtol=0.02)
    np.testing.assert_allclose(cloud[:, 6, 21], [600 * METRES, 1800 * METRES], rtol=0.02)
    assert np.isnan(cloud[1, :, :17]).all()
    assert not np.isfinite(published(frames, scan_heights=(1.0, 2.0))[2]).any()
    depth, _, scan, clear = published(frames, SurfaceTracker)
    assert not np.isinf(depth).any() and not np.isinf(scan).any() and np.isnan(clear).all()
    np.testing.assert_allclose(scan[21:], 600 * METRES, rtol=0.02)


def test_no_beam_passes_through_a_dark_figure_in_the_glare_of_a_sign():
    row, column = np.mgrid[:12, :24]
    sign, figure = (row == 6) & (column == 8), (row > 3) & (column == 12)
    frames = photons(np.full((12, 24), 1800.0), 3000)
    near = torch.rand(3000, 12, 24) < torch.from_numpy(0.99 * sign + 0.03 * figure)
    _, _, scan, clear = published(torch.where(near, 600 + STD * torch.randn(near.shape), frames))
    np.testing.assert_allclose(scan[[8, 12, 16]], np.array([600, 600, 1800]) * METRES, rtol=0.02)
    assert (clear < scan).all()


def test_a_guess_is_not_published_as_a_range():
    maps = {
        "tof": 1800.0,
        "std": torch.tensor([STD, 5 * STD]).repeat(12),
        "signal_prob": 0.5,
        "presence": 1.0,
    }
    snapshot = Snapshot.of(SENSOR, 0, {name: x * torch.ones(12, 24) for name, x in maps.items()})
    made = MessageBuilder(lambda _, **fields: SimpleNamespace(**fields), SENSOR, "f").messages(snapshot, 0)
    depth, cloud = (made[topic].data.view("<f4") for topic in ("depth/image_rect", "points"))
    for ranges in (depth, cloud[2 : 5 * 12 * 24 : 5], made["scan"].ranges[::-1]):
        assert np.isfinite(ranges[::2]).all() and np.isnan(ranges[1::2]).all()


@pytest.mark.parametrize(
    ("kind", "frames"),
    [
        (PyramidFilter, torch.full((300, 12, 24), torch.nan)),
        (PyramidFilter, -150 * torch.rand(300, 12, 24, generator=torch.Generator().manual_seed(0)).log()),
        (PyramidFilter, PERIOD * torch.rand(3, 12, 24, generator=torch.Generator().manual_seed(0))),
        (PyramidFilter, PERIOD * torch.rand(900, 12, 24, generator=torch.Generator().manual_seed(0))),
        (O3DSP, torch.full((300, 12, 24), torch.nan)),
    ],
    ids=["covered", "blinded", "just started", "no laser", "another filter"],
)
def test_without_evidence_nothing_is_free(kind, frames):
    depth, _, scan, clear = published(frames, kind)
    assert np.isnan(clear).all()
    assert np.isnan(depth).mean() > 0.98
    assert not np.isinf(depth).any() and not np.isinf(scan).any()


@pytest.mark.parametrize(
    "camera", [Camera.from_fov((1, 1), 20), Camera.from_fov((4, 64), 130), Camera(3, 33, 20, 20, 4, 1)]
)
def test_no_column_falls_between_beams(camera):
    scanner, rays = Scanner(camera, (0, 9)), camera.rays(camera.pixels(torch.empty(0))).numpy()
    for column in range(camera.width):
        ranges = np.where(np.arange(camera.width) == column, np.ones((1, camera.height, 1)), np.nan)
        beams = np.flatnonzero(np.isfinite(scanner.scans(Sight(ranges, np.zeros(rays.shape[:2])))[0]))
        fan, angle = scanner.fan, -np.arctan2(rays[0, column, 0], rays[0, column, 2])
        assert abs(fan.first_angle + fan.step * beams - angle).min() <= 0.51 * fan.step


@pytest.mark.parametrize("pitch", [0.0, 0.35, -0.1])
def test_the_floor_is_no_obstacle_however_the_sensor_is_pitched(pitch):
    camera = Camera.from_fov((16, 16), 60)
    rays = camera.rays(camera.pixels(torch.empty(0))).numpy()
    descent = rays[..., 1] * np.cos(pitch) + rays[..., 2] * np.sin(pitch)
    sky, up = descent < 0.01, Track([0, 0, 0.3, 0, pitch, 0.7]).up
    floor, scanner = np.where(sky, np.inf, 0.3 / descent), Scanner(camera, (0, 40), (-0.25, 1.0), up)
    scan, clear = scanner.scans(Sight(np.where(sky, np.nan, floor)[None], 0.95 * floor))
    assert not np.isfinite(scan).any() and np.isposinf(scan).mean() > 0.3 and np.median(clear) > 5
    scan, clear = scanner.scans(Sight(np.where(sky, np.nan, floor / 2)[None], 0.45 * floor))
    assert np.isfinite(scan).all() and (clear < scan).all()


@pytest.mark.parametrize(("focal", "centre"), [(1e-300, 7.5), (20, 1e30), (1e300, 7.5), (0, 7.5)])
def test_a_camera_info_of_no_real_lens_is_refused(focal, centre):
    whole = SimpleNamespace(x_offset=0, y_offset=0, height=0, width=0)
    info = SimpleNamespace(
        height=16, width=16, binning_x=0, binning_y=0, roi=whole, k=[20, 0, 7.5, 0, 20, 7.5]
    )
    assert camera_of(info).fx == 20
    info.k = [focal, 0, centre, 0, focal, 7.5]
    with pytest.raises(InputError, match="CameraInfo"):
        camera_of(info)


def scan_of(camera, distance_along, mount, heights):
    """The scan, and its frame's axes on the robot. `distance_along` takes rays in the robot's frame."""
    sensor, axes = Sensor(PERIOD, STD, timing=SENSOR.timing, camera=camera), optical_axes(*mount)
    rays = camera.rays(camera.pixels(torch.empty(0))).numpy() @ axes.T
    tof = torch.tensor(distance_along(rays) / METRES).float()
    found = (tof > 0) & (tof < PERIOD)
    maps = {"tof": tof, "std": tof * 0 + 1, "signal_prob": found / 2, "presence": found * 1.0}
    builder = MessageBuilder(
        lambda _, **fields: SimpleNamespace(**fields), sensor, "f", heights, Track([0, 0, 0, *mount]).up
    )
    maps |= dict.fromkeys(("clear_tof", "first_tof"), torch.where(found, tof, PERIOD))
    scan = builder.messages(Snapshot.of(sensor, 0, maps), 0)["scan"]
    (link,) = builder.transforms(0, scan_is_parent=False).transforms
    turn = [getattr(link.transform.rotation, axis) for axis in "xyzw"]
    told = [float(x) for x in re.findall(r"--q[xyzw] (\S+)", builder.transform_command())]
    assert abs(np.dot(turn, told)) == pytest.approx(1, abs=1e-5)
    return scan, axes @ Rotation.from_quat(turn).as_matrix()


@pytest.mark.parametrize(
    "mount", [(0, 0, 0), (0, 0.17, 0), (0, -0.2, 0), (0.3, 0.4, 0.2), (np.pi, 0.17, 0), (np.pi / 2, 0.1, 0)]
)
def test_a_wall_lies_in_a_level_frame_at_its_level_distance(mount):
    scan, axes = scan_of(Camera.from_fov((24, 32), 40), lambda rays: 2 / rays[..., 0], mount, (-9, 9))
    np.testing.assert_allclose(axes[:, 2], [0, 0, 1], atol=1e-6)
    angles = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
    points = scan.ranges[:, None] * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1) @ axes.T
    # A pixel's bearing is up to a beam and a half from its beam's, which shows where the wall is seen aslant.
    assert (abs(points[:, 0] - 2) < 0.002 + 1.5 * scan.angle_increment * abs(points[:, 1])).all()


@pytest.mark.parametrize("roll", [0, 0.5])
def test_a_sensor_that_looks_down_calls_nothing_free_beyond_the_floor_that_it_sees(roll):
    camera, mount = Camera.from_fov((16, 16), 30), (roll, 0.6, 0)
    scan, _ = scan_of(camera, lambda rays: -0.3 / rays[..., 2], mount, (-0.25, 1))
    x, y, z = optical_axes(*mount) @ camera.rays(camera.pixels(torch.empty(0))).numpy().reshape(-1, 3).T
    free = scan.angle_min + scan.angle_increment * np.flatnonzero(np.isposinf(scan.ranges))
    assert len(free) >= (2 if roll else 12) and not np.isfinite(scan.ranges).any()
    for angle in free:
        beside = abs(np.arctan2(y, x) - angle) < 1.5 * scan.angle_increment
        assert (-0.3 * np.hypot(x, y) / z)[beside].max() > scan.range_max
