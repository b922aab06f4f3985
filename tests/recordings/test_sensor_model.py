"""A multizone sensor's maps in sunlight, beside its crosstalk, and with channels that are not alike."""

import shutil

import numpy as np
import pytest
import torch
import yaml

from o3dsp_torch import Camera, InputError, Timing, open_recording
from o3dsp_torch.outputs.sight import Sight
from o3dsp_torch.outputs.writer import Sensor
from o3dsp_torch.recordings.profiles.profile import load_profile
from o3dsp_torch.recordings.revising import Revision

from helpers import QUIET, ROOT, cube, o3dsp
from sensor_logs import LONG, ROOM, arduino_result, lines_8x8, sent, text, tmf_captures

GAINS = np.array([-0.01, 0.03, 0.03, 0.0, 0.0, -0.02, -0.02, 0.015])
SLOPE = 1 + 0.05 * np.arange(64).reshape(8, 8)


def run(tmp_path, path, *more):
    o3dsp("run", tmp_path / "out", "data=recording", f"data.path={path}", *QUIET, "overwrite=true", *more)
    return dict(np.load(tmp_path / "out" / "result.npz"))


def saved(path, lines):
    path.write_text(text(lines))
    return path


def in_sun(image, sun):
    """Each of a million pulses counts its first photon. `sun` is photons a pulse, in each capture."""
    rates = tmf_captures(sent(image), len(sun), crosstalk=0, ambient=0) / 4e5
    rates[:, 1:] += np.reshape(sun, (-1, 1, 1)) / 128 + cube(np.full(9, 14.9), 3000, 0, std=0.8).numpy() / 1e6
    first = -np.diff(np.exp(-np.pad(rates.cumsum(-1), ((0, 0), (0, 0), (1, 0)))))
    captures = np.random.default_rng(0).poisson(1e6 * first)
    return [line for k, x in enumerate(captures) for line in arduino_result([x], k, sent(image))]


@pytest.mark.parametrize(
    "sun",
    [[0.8] * 4, [0.01, 0.01, 1.5, 1.5]],
    ids=["steady", "it comes out"],
)
def test_a_floor_that_falls_is_no_surface_and_hides_none(tmp_path, sun):
    scene = np.where(ROOM < 2, ROOM, np.inf)
    maps = run(tmp_path, saved(tmp_path / "log.txt", in_sun(scene, sun)))
    assert ((maps["presence"] > 0.5) == np.isfinite(scene)).all()
    assert ((maps["nearest_presence"] > 0.5) == np.isfinite(scene)).all()
    assert abs(maps["range"] - scene)[:, ROOM < 2].max() < 0.02


def test_a_floor_that_falls_on_a_sensor_with_no_bins_before_zero_range(tmp_path):
    peaks = cube(np.full((4, 8, 8), 3.5), 5000, 0, 64, 0.6) + cube(np.full((4, 8, 8), 30.5), 6000, 0, 64, 0.7)
    floor = np.random.default_rng(0).poisson(20_000 * np.exp(-np.arange(64) / 80), peaks.shape)
    np.save(tmp_path / "f.npy", peaks.numpy() + floor)
    maps = run(tmp_path, tmp_path / "f.npy", "sensor.profile=tmf8829", "sensor.mode=800ps")
    assert (maps["presence"] > 0.5).all() and abs(maps["nearest_tof"] - 30).max() < 0.5


def test_no_surface_lies_before_zero_range():
    maps = Revision(1.0, zero=14.0)({"tof": torch.tensor([2.0, 13.5, 20.0]), "presence": torch.ones(3)})
    assert (maps["tof"].tolist(), maps["presence"].tolist()) == ([14, 14, 20], [0, 1, 1])


def test_the_nodes_scan_keeps_a_reflection_that_may_be_an_obstacle():
    timing, far = Timing(1e-9), torch.full((2, 2), 70.0)
    sensor = Sensor(
        100, 1.0, 20.0, timing, Camera.from_fov((2, 2), 30), revise=Revision(1.0, near_return=15.0)
    )
    sight = Sight.counted(sensor, far, far)
    assert (
        sight.obstacles == pytest.approx(np.full((1, 2, 2), 15 * timing.metres_per_bin))
        and not sight.clear.any()
    )


def test_of_two_surfaces_in_a_zone_the_stronger_leads_and_the_first_is_the_nearest(tmp_path):
    captures = tmf_captures(sent(ROOM))
    captures[:, 1:] += (
        cube(np.full((4, 9), 90.0), np.where(np.arange(9) < 6, 1000, 9000), 0, std=0.8).numpy().astype(int)
    )
    np.save(tmp_path / "f.npy", captures)
    found = run(tmp_path, tmp_path / "f.npy", "sensor.profile=tmf8820", "sensor.mode=long_range")
    assert abs(found["range"][-1] - [*ROOM[:2], [(90 - 14.9) * LONG] * 3]).max() < 0.02
    ahead = (found["tof"] - found["nearest_tof"])[-1] * LONG
    assert abs(found["range"][-1] - ahead - ROOM).max() < 0.02


def test_a_hand_among_the_crosstalk_with_no_reference(tmp_path):
    wall, hand = tmf_captures(sent(ROOM), 2), tmf_captures(np.full(9, np.inf), 10)
    hand += cube(np.full((10, 10), 14.9 + 0.05 / LONG), 2e5, 0, std=0.8).numpy().astype(int)
    np.save(tmp_path / "f.npy", np.concatenate([wall, hand])[:, 1:])
    found = run(tmp_path, tmp_path / "f.npy", "sensor.profile=tmf8820", "sensor.mode=long_range")["range"]
    assert abs(found[1] - ROOM).max() < 0.01 and abs(found[-1] - 0.05).max() < 0.01
    np.save(tmp_path / "f.npy", hand[:, 1:])
    with pytest.raises(InputError, match="o3dsp calibrate.*data.keep_reflection=true"):
        open_recording(tmp_path / "f.npy", profile="tmf8820", mode="long_range")


def test_the_firmwares_distances_give_each_channels_bin_width(tmp_path):
    maps = run(tmp_path, saved(tmp_path / "log.txt", lines_8x8(SLOPE, range(8), GAINS)))
    assert abs(maps["range"] - SLOPE).max() < 0.012


def test_until_the_widths_are_known_std_allows_for_them(tmp_path):
    maps = run(tmp_path, saved(tmp_path / "log.txt", lines_8x8(SLOPE, range(8), GAINS, False)))
    error = abs(maps["range"] - SLOPE)
    assert error.max() > 0.1 and (error < 2 * LONG * maps["std"]).all()


def test_two_walls_give_each_channels_bin_width(tmp_path):
    slopes = np.tan(np.radians([[20.5], [26]])) * (np.arange(8) - 3.5) / 4
    wall = np.sqrt(1 + slopes[0] ** 2 + slopes[1, :, None] ** 2)
    images = {"empty": wall * np.inf, "near": 0.7 * wall, "far": 2.5 * wall, "scene": SLOPE}
    empty, near, far, scene = (
        saved(tmp_path / f"{name}.txt", lines_8x8(x, range(8), GAINS, False)) for name, x in images.items()
    )
    told = [f"empty={empty}", f"wall={near}", f"far_wall={far}", "sensor.profile=tmf8828"]
    o3dsp("calibrate", tmp_path / "mine", *told, "distance=0.7", "far_distance=2.5")
    maps = run(tmp_path, scene, f"sensor.profile={tmp_path / 'mine'}")
    assert abs(maps["range"] - SLOPE).max() < 0.015
    assert maps["std"].max() < 0.02 * (14.4 + 1 / LONG)  # what unknown widths would add at a metre


def test_a_profile_of_version_1_opens_whole_and_learns_of_its_channels(tmp_path):
    stored = ROOT / "tests" / "stored" / "v3" / "work" / "profile"
    profile = load_profile(stored)
    for name, value in np.load(stored / "calibration.npz").items():
        np.testing.assert_array_equal(1 if name == "version" else getattr(profile.calibration, name), value)
    assert (profile.calibration.gains, profile.modes["own"].bin_spread) == (None, None)
    shutil.copy(stored / "calibration.npz", tmp_path)
    content = yaml.safe_load((stored / "profile.yaml").read_text()) | {"sensor": "ams OSRAM TMF8828"}
    (tmp_path / "profile.yaml").write_text(yaml.safe_dump(content))
    assert (
        load_profile(tmp_path).modes["own"].bin_spread
        == load_profile("tmf8828").modes["long_range"].bin_spread
    )
