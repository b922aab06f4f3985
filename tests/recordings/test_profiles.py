"""Profiles: ranges in metres, the right way round, without the sensor's own light."""

import gzip
import json

import numpy as np
import pytest
from plyfile import PlyData
from scipy import io

from o3dsp_torch import InputError, open_recording
from o3dsp_torch.cli.main import main
from o3dsp_torch.recordings.profiles.profile import load_profile, save_profile, shipped_names

from helpers import QUIET, o3dsp, raw_dump, shared
from sensor_logs import ROOM, arduino_lines, evm_text, sent, text, tmf_captures


def run(tmp_path, path, *more):
    o3dsp("run", tmp_path / "out", "data=recording", f"data.path={path}", *QUIET, "overwrite=true", *more)
    return dict(np.load(tmp_path / "out" / "result.npz"))


def log(tmp_path, *arguments, **options):
    (tmp_path / "log.txt").write_text(text(arduino_lines(*arguments, **options)))
    return tmp_path / "log.txt"


def test_a_log_gives_a_cloud_in_metres_from_its_path_alone(tmp_path):
    result = run(tmp_path, log(tmp_path), "outputs.ply=true")
    assert abs(result["range"] - ROOM).max() < 0.01
    assert result["nearest_tof"].min() > 20  # and no crosstalk
    cloud = PlyData.read(sorted((tmp_path / "out" / "ply").iterdir())[-1])["vertex"]
    points = np.stack([cloud[axis] for axis in "xyz"], -1)
    nearest = points[np.linalg.norm(points, axis=-1).argmin()]  # at the top left of a view of 33x32 degrees
    assert nearest[:2] / nearest[2] == pytest.approx(-2 / 3 * np.tan(np.radians([16.5, 16])), abs=1e-4)


@pytest.mark.parametrize("cells", ["{}, ", "{}\t", '"{}",'], ids=["spaces", "tabs", "quotes"])
@pytest.mark.parametrize("is_driver", [True, False])
def test_a_log_that_a_spreadsheet_saved_again(tmp_path, is_driver, cells):
    plain = text(arduino_lines()) if is_driver else evm_text(tmf_captures(sent(ROOM)), sent(ROOM))
    rows = [line.replace(";", ",").split(",") for line in plain.splitlines()]
    (tmp_path / "plain.csv").write_text(plain)
    (tmp_path / "again.csv").write_text(text("".join(map(cells.format, row)) for row in rows))
    expected, found = (list(open_recording(tmp_path / x).histograms()) for x in ("plain.csv", "again.csv"))
    np.testing.assert_array_equal(found, expected)


def test_all_captures_under_one_key_are_no_image(tmp_path):
    captures = tmf_captures(sent(ROOM))
    (tmp_path / "each.json").write_text(json.dumps([{"hists": x.tolist()} for x in captures]))
    (tmp_path / "all.json").write_text(json.dumps({"hists": captures.tolist()}))
    expected, found = (list(open_recording(tmp_path / x).histograms()) for x in ("each.json", "all.json"))
    assert np.shape(found) == (4, 3, 3, 128)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("shape", "image"), [((10, 96), (3, 3)), ((20, 128), (6, 3)), ((2, 10, 128), (6, 3))]
)
def test_references_among_the_channels_are_no_zones(tmp_path, shape, image):
    captures = np.tile(tmf_captures(sent(ROOM))[..., : shape[-1]], (1, np.prod(image) // 9, 1))
    (tmp_path / "log.json").write_text(json.dumps([{"hists": x.reshape(shape).tolist()} for x in captures]))
    counts = next(open_recording(tmp_path / "log.json", mode="long_range").histograms()).numpy()
    assert counts.shape[:2] == image
    assert abs(np.unique(counts.argmax(-1))[:, None] - 14.4 - ROOM.ravel() / 0.0577).min(1).max() < 1


def test_warm_up_does_not_move_the_range(tmp_path):
    assert abs(run(tmp_path, log(tmp_path, count=12, drift=1.5))["range"] - ROOM).max() < 0.01


def test_a_surface_just_behind_the_crosstalk_stays(tmp_path):
    near = np.where(ROOM < 1.1, 0.2, ROOM)
    recording = open_recording(log(tmp_path, near, crosstalk=1500))
    counts = next(recording.histograms()).numpy()
    assert abs(counts.argmax(-1) - 14.4 - near / 0.0577).max() < 0.6
    assert counts[..., 13:16].max() < 90  # of some 700, on a floor of 47
    assert recording.tally.dropped["the sensor's crosstalk"] == pytest.approx(9 * 1500, rel=0.15)


def test_crosstalk_on_daylight_that_piles_up_leaves_a_level_floor(tmp_path):
    daylight = 1100 * np.exp(-np.arange(128) / 110)
    captures = tmf_captures(sent(ROOM + 1.5), crosstalk=1500, ambient=0)
    captures[:, 1:] += np.random.default_rng(0).poisson(daylight, (4, 9, 128))
    records = [{"hists": capture.tolist()} for capture in captures]
    (tmp_path / "log.json").write_text(json.dumps(records))
    counts = np.mean(list(open_recording(tmp_path / "log.json").histograms()), (0, 1, 2))
    assert abs(counts / counts[:10].mean() - 1)[:40].max() < 0.05


def test_a_bare_array_takes_the_profile_that_is_named(tmp_path):
    np.save(tmp_path / "f.npy", tmf_captures(sent(ROOM)))
    for options, said in (({}, "sensor.profile=tmf8820"), ({"profile": "tmf8820"}, "sensor.mode to one of")):
        with pytest.raises(InputError, match=said):
            open_recording(tmp_path / "f.npy", **options)
    result = run(tmp_path, tmp_path / "f.npy", "sensor.profile=tmf8820", "sensor.mode=long_range")
    assert abs(result["range"] - ROOM).max() < 0.01


@pytest.mark.parametrize(("order", "axes"), [((0, 1, 2), "NPT"), ((0, 2, 1), None)])
def test_matlabs_order_does_not_turn_the_zones(tmp_path, order, axes):
    io.savemat(tmp_path / "f.mat", {"h": tmf_captures(sent(ROOM), crosstalk=0)[:, 1:].transpose(order)})
    peaks = next(
        open_recording(tmp_path / "f.mat", profile="tmf8820", mode="long_range", axes=axes).histograms()
    ).argmax(-1)
    assert abs((peaks.numpy() - 14.4) * 0.0577 - ROOM).max() < 0.04


def test_inspect_hands_on_the_profile(tmp_path):
    o3dsp("inspect", tmp_path, log(tmp_path), "sensor.zone_map=3x3_wide")
    command = json.loads((tmp_path / "inspect.json").read_text())["command"]
    assert command.split()[2:] == [
        "data=recording",
        f"data.path={tmp_path}/log.txt",
        "sensor.zone_map=3x3_wide",
    ]


def test_a_raw_preset_is_a_profile(tmp_path):
    frames = np.random.default_rng(0).integers(1, 150, (20, 32, 32))
    (tmp_path / "dump.bin").write_bytes(raw_dump(frames))
    recording = open_recording(tmp_path / "dump.bin", profile="princeton_lightwave")
    np.testing.assert_array_equal(next(recording.chunks()) + recording.origin, frames)


@pytest.mark.parametrize("name", shipped_names())
def test_a_shipped_profile_says_what_was_checked_and_survives_saving(tmp_path, name):
    profile = load_profile(name)
    save_profile(profile, tmp_path)
    again = load_profile(tmp_path)
    assert "checked" in profile.checked or "On " in profile.checked
    assert (again.modes, again.raw, again.bins) == (profile.modes, profile.raw, profile.bins)
    for key, zones in profile.zone_maps.items():
        assert (list(again.zone_maps[key].order), again.zone_maps[key].camera) == (
            list(zones.order),
            zones.camera,
        )


def test_a_users_profile_extends_a_shipped_one(tmp_path):
    (tmp_path / "profile.yaml").write_text(
        "version: 1\nextends: tmf8820\nzone_maps:\n  upside_down: {zones: [[6, 7, 8], [3, 4, 5], [0, 1, 2]]}"
    )
    peaks = next(open_recording(log(tmp_path), profile=tmp_path, zone_map="upside_down").histograms()).argmax(
        -1
    )
    assert abs((peaks.numpy() - 14.4) * 0.0577 - ROOM[::-1, ::-1]).max() < 0.04


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("sensor: x", "version: 2"),
        ("version: 9", "later release"),
        ("version: 1\nmode: 3", "no field 'mode'"),
        ("version: 1\nmodes: {a: {bin_seconds: -1}}", "bin_seconds"),
        ("version: 1\nzone_maps: {a: {zones: [[0, 0]]}}", "each number"),
        ("version: 1\nsensor: !!python/object/apply:os.getcwd []", "constructor"),
        ("version: 1\ncalibration: gone.npz", "gone.npz"),
    ],
)
def test_a_damaged_profile_is_refused(tmp_path, content, said):
    (tmp_path / "profile.yaml").write_text(content)
    with pytest.raises(InputError, match=said):
        load_profile(tmp_path)


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("profile=tmf882", "choose from pf32"),
        ("profile=tmf8829", "it has 9 zones"),
        ("mode=far", "long_range"),
    ],
)
def test_a_profile_that_does_not_fit_gets_one_line(tmp_path, capsys, setting, said):
    np.save(tmp_path / "f.npy", tmf_captures(sent(ROOM))[:, 1:])
    arguments = ["data=recording", f"data.path={tmp_path / 'f.npy'}", "sensor.profile=tmf8820"]
    assert main(["run", *arguments, f"sensor.{setting}", f"out={tmp_path / 'out'}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert said in line


def test_a_real_tmf8820_in_its_long_range_mode_agrees_with_its_firmware(tmp_path):
    path = shared("multizone/ams_evm_gui.csv")
    rows = [line.split(";") for line in path.read_text().splitlines()]
    firmware = np.array([row[5:41:4] for row in rows if row[0] == "#OBJ" and row[5].isdigit()], float)
    error = run(tmp_path, path, "model=tracker")["range"][..., ::-1].reshape(-1, 9) - firmware / 1000
    assert np.mean(abs(error) < 0.02) > 0.95


def test_a_real_tmf8829_agrees_with_its_firmware(tmp_path):
    path = shared("multizone/tmf8829_log.json.gz")
    # The program that wrote this log filled row k with the histogram of zone k of the first row.
    first_rows = [x["results"][0] for x in json.loads(gzip.decompress(path.read_bytes()))["Result_Set"]]
    firmware = np.array([[zone["peaks"][0]["distance"] for zone in row] for row in first_rows]) / 1000
    result = run(tmp_path, path, "model=tracker")
    assert np.mean(abs(result["range"][:, :, 0] / firmware - 1) < 0.03) > 0.95
    assert result["nearest_tof"].min() > 4.5
