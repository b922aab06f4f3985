import numpy as np
import pytest
import torch

from o3dsp_torch import InputError, open_recording

CLEAN = "frame,row,column,time\n0,0,0,1012.5\n0,1,2,40.25\n2,1,0,7\n3,0,1,1500.125\n"
LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "bom": b"\xef\xbb\xbf" + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "decimal commas": SEMICOLONS.encode(),
    "thousands": SEMICOLONS.replace("1012", "1.012").replace("1500", "1.500").encode(),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in LINES)
    .replace("1012", "1,012")
    .encode(),
    "header case": CLEAN.replace(LINES[0], " Frame , ROW,Col,Time (bins)").encode(),
    "title": ("Messung für März, 2024\nsep=,\n\n" + CLEAN).encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r").encode(),
    "blank lines": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "unsorted": "\n".join([LINES[0], *LINES[:0:-1]]).encode(),
    "reordered, with a note": "\n".join(
        ",".join(["note", *line.split(",")[::-1]]) for line in LINES
    ).encode(),
    "units row": CLEAN.replace("time\n", "time\n-,px,px,[ps]\n").encode(),
    "numpy header": ("# " + CLEAN.replace(",", " ")).encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    recording = open_recording(tmp_path / "t.csv", **options)
    return torch.cat(list(recording.chunks())).numpy() + recording.origin, recording


@pytest.mark.parametrize("form", SAME)
def test_tables_as_people_save_them(tmp_path, form):
    expected = np.full((4, 2, 3), np.nan)
    expected[0, 0, 0], expected[0, 1, 2], expected[2, 1, 0], expected[3, 0, 1] = 1012.5, 40.25, 7, 1500.125
    np.testing.assert_allclose(read(tmp_path, SAME[form])[0], expected, rtol=2e-6)


@pytest.mark.parametrize(
    ("content", "text"),
    [
        ("frame;row;column;time\n0;0;0;1.234\n1;0;0;2.500\n", "1.234 .*data.decimal"),
        (CLEAN + "4,0,0,soon\n", "line 6 has 'soon' under 'time'"),
        (CLEAN + "4,0,0,5,6", "line 6 has more than 4 values"),
        ("x,y,z\n0.5,1.25,3.0\n", "distances or points.*reads photon times"),
        ("x,y,z,t,frame\n0.5,1.25,3.0,7,0\n", "not a whole number.*reads photon times"),
        (CLEAN.replace("2,1,0,7", "2,-1,0,7"), "photon 3 has the row -1"),
        (CLEAN.replace("frame", "tof"), "both be the time.*data.columns"),
        (CLEAN.replace("frame", "shot"), "'shot'.*data.columns"),
        ("a,b,c,d\n1,2,3,4\n", "data.columns"),
        (LINES[0], "no rows"),
        ("Dear diary\n", "found no table"),
        (CLEAN + "4,99999,99999,5\n", "number of pixels"),
        (CLEAN + "4000000000000,0,0,5\n", "number of frames"),
        ("timestamp,row,column,time\n0.0,0,0,5\n1.0,0,1,6\n2.37,0,0,7\n3.9,0,0,7\n", "data.frame_period"),
    ],
)
def test_doubtful_tables_are_refused_with_the_remedy(tmp_path, content, text):
    with pytest.raises(InputError, match=text):
        read(tmp_path, content)


@pytest.mark.parametrize("cell", ["inf", "-inf", "nan", "#N/A"])
def test_a_time_that_is_no_number_is_counted_and_such_a_zone_is_refused(tmp_path, cell):
    assert read(tmp_path, f"{CLEAN}3,1,1,{cell}\n")[1].tally.dropped == {"rows without a time": 1}
    rows = [",".join(["zone", *(f"bin{k}" for k in range(32))])]
    rows += [",".join([str(zone), *["9"] * 10, "900", *["9"] * 21]) for zone in (0, cell, *range(2, 9))]
    with pytest.raises(InputError, match="row 2 of counts has no zone's number"):
        read(tmp_path, "\n".join(rows))


def test_a_rare_collision_moves_a_photon_on_and_none_is_lost(tmp_path):
    table = "timestamp_us,row,column,time_ps\n0.0,0,0,5\n0.4,0,0,6\n2.37,0,0,7\n1.9,0,1,8\n2.5,0,1,\n"
    frames, recording = read(tmp_path, table, frame_period=1.0)
    np.testing.assert_array_equal(frames[:, 0], [[5, np.nan], [6, 8], [7, np.nan]])
    assert (recording.bin_seconds, recording.frame_rate) == (1e-12, 1e6)
    assert recording.tally.dropped == {"rows without a time": 1}


def test_rows_counted_from_one(tmp_path):
    frames, recording = read(tmp_path, "frame,row,column,time\n1,1,1,5\n2,2,3,9\n")
    assert (frames.shape, frames[1, 1, 2]) == ((2, 2, 3), 9)
    assert any("counted from 1" in note for note in recording.notes)


@pytest.mark.parametrize("code", [-1, 0, 65535])
def test_a_code_for_no_photon_is_no_photon(tmp_path, code):
    times = np.where(np.arange(400) % 4, code, np.random.default_rng(0).integers(1, 900, 400))
    table = "32,32,1000\nframe,pixel,time\n" + "".join(f"{k // 8},{k % 8},{t}\n" for k, t in enumerate(times))
    frames, recording = read(tmp_path, table, shape=(2, 4))
    assert (recording.tally.total, frames[0, 1, 0]) == (100, times[4])


def test_a_count_column_repeats_its_photons(tmp_path):
    frames, _ = read(tmp_path, "row,col,bin,count\n0,0,5,3\n0,1,9,1\n0,1,7,0\n")
    assert sorted(frames[np.isfinite(frames)]) == [5, 5, 5, 9]
    with pytest.raises(InputError, match="data.columns"):
        read(tmp_path, "row,col,bin,n\n0,0,5,3\n")
