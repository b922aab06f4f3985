"""Logs whose settings change, or lie elsewhere than in their histograms."""

import gzip
import json
import tracemalloc

import numpy as np
import pytest
from scipy import io

from o3dsp_torch import InputError, limits, open_recording

from helpers import cube, photons, step_scene
from sensor_logs import LIGHT, ROOM, SHORT, arduino_lines, evm_text, sent, stretch, text, tmf_captures

NEAR, ST_BIN = 0.4 * ROOM, 0.0375348


def opened(tmp_path, content, name="log.csv", **options):
    (tmp_path / name).write_text(content, newline="")
    return open_recording(tmp_path / name, **options)


def metres(recording):
    """By the centre of the highest bin and its neighbours."""
    counts = np.stack(list(recording.histograms()))
    near = counts * (abs(np.arange(counts.shape[-1]) - counts.argmax(-1)[..., None]) <= 2)
    bins = near @ np.arange(counts.shape[-1]) / near.sum(-1) + recording.origin
    return (bins - recording.time_offset) * recording.bin_seconds * LIGHT / 2


def evm(is_short, spad_map=1):
    captures = tmf_captures(sent(NEAR), **{"width": SHORT} if is_short else {})
    return evm_text(captures, sent(NEAR), spad_map, is_short)


CHANGES = {
    "a flag": (lambda: evm(0) + evm(1), "long_range.* to mode short_range"),
    "a zone map": (lambda: evm(0) + evm(0, 6), "zone map 1 to .*zone map 6"),
    "distances": (lambda: text(arduino_lines(NEAR) + arduino_lines(NEAR, width=SHORT)), "mode short_range"),
    "a setting": (
        lambda: text(x for n in (1, 6) for x in [f"#Conf,KIter=550 SPAD={n}", *arduino_lines(NEAR)]),
        "zone map 6",
    ),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_a_log_that_changes_is_read_a_part_at_a_time(tmp_path, kind):
    make, said = CHANGES[kind]
    with pytest.raises(InputError, match=rf"{said}.*data.captures=\[1,4\] or data.captures=\[5,8\]"):
        opened(tmp_path, make())
    for part in ((1, 4), (5, 8)):
        found = metres(open_recording(tmp_path / "log.csv", captures=part))
        assert len(found) == 4 and abs(found - NEAR).max() < 0.015


@pytest.mark.parametrize("make", [lambda: evm(0), lambda: text(arduino_lines(NEAR))], ids=["evm", "driver"])
def test_lines_that_end_in_a_carriage_return(tmp_path, make):
    assert abs(metres(opened(tmp_path, make().replace("\r\n", "\r"), "cr.log")) - NEAR).max() < 0.015


def test_sparkfuns_example_joins_the_first_count_to_the_tag(tmp_path):
    captures, lines = tmf_captures(sent(ROOM)), []
    for k, capture in enumerate(captures):
        lines += [f"Histogram Number: {k + 1}", ""]
        lines += [f"#HLONG{n}" + ",".join(map(str, row)) for n, row in enumerate(capture)]
    stored = np.stack(list(opened(tmp_path, text(lines), "s.txt", keep_reflection=True).histograms()))
    np.testing.assert_array_equal(stored[:, :, ::-1].reshape(4, 9, 128), captures[:, 1:])
    assert abs(metres(open_recording(tmp_path / "s.txt")) - ROOM).max() < 0.02


def st_log(ranges, merged=1, start=0, depths=None):
    """ST's bin k is centred on the middle of its own bins from `start + k * merged`."""
    place = (sent(ranges) / ST_BIN - start - (merged - 1) / 2) / merged + 0.5
    zones = cube(np.tile(place, (3, 1)), 9000, 90, 64, 0.8).numpy().astype(int)
    header = [f"cnh__hist_bin_{b}_a{z}" for z in range(len(place)) for b in range(64)]
    firmware = [] if depths is None else np.rint(1000 * sent(depths))
    header += [f"distance_mm_z{z}" for z in range(len(firmware))]
    return text(",".join(map(str, row)) for row in [header, *([*x.ravel(), *firmware] for x in zones)])


@pytest.mark.parametrize(("module", "degrees"), [("VL53L8CH", 45), ("VL53L7CH", 60)])
@pytest.mark.parametrize("reports", [True, False])
def test_sts_info_file_gives_the_mode_the_start_and_the_module(tmp_path, module, degrees, reports):
    wall = np.full((4, 4), 2.0)
    (tmp_path / "info_a_1.csv").write_text(
        f"Test Infos\nModule,{module}\ncnhCols,4\ncnhStartBin,12\ncnhSubSample,2"
    )
    (tmp_path / "info_a_2.csv").write_text("cnhSubSample,5")
    log = st_log(wall * stretch(4, degrees), 2, 12, wall if reports else None)
    recording = opened(tmp_path, log, "data_a_1_my_wall.csv")
    assert abs(metres(recording) - wall * stretch(4, degrees)).max() < 0.01
    assert 2 * np.degrees(np.arctan(2 / recording.camera.fx)) == pytest.approx(degrees)


def test_sts_zones_may_be_merged_into_an_oblong(tmp_path):
    ranges = 1 + 0.1 * np.arange(8).reshape(4, 2)
    (tmp_path / "info_a.csv").write_text("cnhCols,2\ncnhRows,4\ncnhStartBin,0\ncnhSubSample,1")
    assert abs(metres(opened(tmp_path, st_log(ranges), "data_a.csv")) - ranges).max() < 0.01


def test_sts_mode_is_not_guessed(tmp_path):
    near = np.full((4, 4), 0.15)
    with pytest.raises(InputError, match="several modes; set sensor.mode"):
        opened(tmp_path, st_log(near, 2, depths=near))
    assert opened(tmp_path, st_log(near, 2)).bin_seconds is None


@pytest.mark.parametrize(("unit", "is_nested"), [(1, False), (4, True), (1, True), (4, False), (0.01, True)])
def test_the_tmf8829s_distances_and_rate(tmp_path, unit, is_nested):
    ranges, width = 1 + 0.03 * np.arange(64).reshape(8, 8), 800e-12 * LIGHT / 2
    captures = [
        {
            "info": {"systick_t0": 25_000 * k},
            "mp_histo": [
                [{"bin": x} for x in row] for row in cube(3.5 + ranges / width, 9000, 90, 64, 0.7).tolist()
            ],
            "results": [[{"peaks": [{"distance": round(1000 * unit * x)}]} for x in row] for row in ranges],
        }
        for k in range(3)
    ]
    settings = {"bin_shift": 2, "period": 33, "select": int(unit >= 1)}  # 0 gives distances in bins
    log = {"configuration": {"measure_cfg": settings} if is_nested else settings, "Result_Set": captures}
    recording = opened(tmp_path, json.dumps(log), "log.json")
    assert abs(metres(recording) - ranges).max() < 0.01
    assert recording.frame_rate == pytest.approx(5)


@pytest.mark.parametrize("by_zone", [True, False])
def test_a_bag_of_mini_tof(tmp_path, by_zone):
    rosbag2, typesys = pytest.importorskip("rosbags.rosbag2"), pytest.importorskip("rosbags.typesys")
    store, prefix = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE), "mini_tof_interfaces/msg/"
    for name, fields in {
        "ToFHistogram": "float64[] histogram",
        "DepthEstimate": "float64[] depth_estimates",
        "ToFFrame": "ToFHistogram reference_histogram\nToFHistogram[] histograms\n"
        "DepthEstimate[] depth_estimates\nstring serial_port\nstring sensor_model",
    }.items():
        store.register(typesys.get_types_from_msg(fields, prefix + name))
    histogram, depth, frame = (store.types[prefix + x] for x in ("ToFHistogram", "DepthEstimate", "ToFFrame"))
    depths = np.stack([1000 * sent(NEAR), np.zeros(9)], int(by_zone))
    with rosbag2.Writer(tmp_path / "bag", version=8) as writer:
        link = writer.add_connection("/mini_tof_data", frame.__msgtype__, typestore=store)
        for k, capture in enumerate(tmf_captures(sent(NEAR), width=SHORT).astype(float)):
            reference, *zones = map(histogram, capture)
            message = frame(reference, zones, list(map(depth, depths)), "ttyACM0", "TMF882X")
            writer.write(link, 10**8 * k, store.serialize_cdr(message, frame.__msgtype__))
    recording = open_recording(tmp_path / "bag")
    assert abs(metres(recording) - NEAR).max() < 0.005
    assert recording.frame_rate == pytest.approx(10)


def cells_of(parts):
    cells = np.empty((1, len(parts)), object)
    for k, part in enumerate(parts):
        cells[0, k] = part
    return cells


def test_matlab_cells_of_sequences_follow_each_other(tmp_path):
    cubes = cube(20 + np.arange(12.0)[:, None, None] + np.zeros((4, 4)), 900, 90, 64).numpy()
    parts = [np.moveaxis(x, 0, -1) for x in np.split(cubes, 2)]
    frames = photons(step_scene(8, 10), 120).numpy()
    lists = [cells_of([np.arange(k + n + 1.0) for k in range(6)]).reshape(2, 3) for n in range(2)]
    io.savemat(
        tmp_path / "f.mat", {"a": cells_of(parts), "b": cells_of(np.split(frames, 3)), "c": cells_of(lists)}
    )
    np.testing.assert_array_equal(
        list(open_recording(tmp_path / "f.mat", variable="a", axes="HWTN").histograms()), cubes
    )
    second = open_recording(tmp_path / "f.mat", variable="a{2}", axes="HWTN")
    np.testing.assert_array_equal(list(second.histograms()), cubes[6:])
    stack = open_recording(tmp_path / "f.mat", variable="b")
    np.testing.assert_allclose(np.concatenate(list(stack.chunks(7))) + stack.origin, frames, atol=0.01)
    scans = open_recording(tmp_path / "f.mat", variable="c").histograms(1)
    np.testing.assert_array_equal(np.reshape(list(scans), (2, 6)), [np.arange(1, 7), np.arange(2, 8)])


@pytest.mark.parametrize("item", ["0,", "[],", '"a",'])
def test_a_small_zipped_log_cannot_fill_the_memory(tmp_path, item):
    (tmp_path / "f.json.gz").write_bytes(
        gzip.compress(f"[{item * (limits.MAX_JSON_VALUES + 1)}0]".encode(), 1)
    )
    tracemalloc.start()
    with pytest.raises(InputError, match="beyond the limit"):
        open_recording(tmp_path / "f.json.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
