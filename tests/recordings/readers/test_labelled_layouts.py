"""Files whose labels, blank lines or light tell how their histograms are laid out."""

import h5py
import numpy as np
import pytest

from o3dsp_torch import InputError, open_recording

from helpers import cube
from sensor_logs import text


def zones(*shape):
    return cube(30 + np.arange(np.prod(shape), dtype=float).reshape(shape), 900, 300).numpy().astype(int)


def read(tmp_path, rows):
    (tmp_path / "f.csv").write_text(text(",".join(map(str, row)) for row in rows))
    return np.stack(list(open_recording(tmp_path / "f.csv").histograms()))


@pytest.mark.parametrize("side", [3, 4, 8])
def test_zones_after_their_row_and_column(tmp_path, side):
    counts = zones(side, side)
    np.testing.assert_array_equal(
        read(tmp_path, ([*k, *counts[k]] for k in np.ndindex(side, side)))[0], counts
    )


def test_captures_of_zones_after_a_named_column_and_row(tmp_path):
    counts = zones(2, 3, 5)
    header = ["frame", "x", "y", *(f"bin{k}" for k in range(counts.shape[-1]))]
    rows = ([n, x, y, *counts[n, y, x]] for n, x, y in np.ndindex(2, 5, 3))
    np.testing.assert_array_equal(read(tmp_path, [header, *rows]), counts)


def test_blank_lines_end_the_captures(tmp_path):
    counts = zones(4, 4, 4)
    rows = (row for capture in counts for row in [*capture.reshape(16, -1), []])
    np.testing.assert_array_equal(read(tmp_path, rows), counts)


@pytest.mark.parametrize(
    "stored",
    [lambda x: x, lambda x: np.moveaxis(x, 0, -1), lambda x: x[:, None, None]],
    ids=["THW", "HWT", "laser"],
)
def test_the_axes_of_a_rendered_transient(tmp_path, stored):
    tof = np.random.default_rng(0).integers(3, 90, (8, 12))
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["H"] = stored(0.01 * (np.arange(100)[:, None, None] == tof))
        file["delta_t"] = 0.01
        file["t_start"] = 1.0
    with open_recording(tmp_path / "f.h5") as recording:
        np.testing.assert_array_equal(next(recording.histograms()).argmax(-1) + recording.origin, tof)


@pytest.mark.parametrize("has_header", [True, False])
def test_many_labels_of_any_kind(tmp_path, has_header):
    counts = zones(2, 3, 3)
    header = [["Id", "Date", "Axis", "Sample", "Zone", "Time", *range(1, 129), "Remark"]] * has_header
    rows = (
        ["a1", "25-05-30", "z", k // 9, k % 9, 0.25 * k, *x, "ok"]
        for k, x in enumerate(counts.reshape(18, -1))
    )
    np.testing.assert_array_equal(read(tmp_path, [*header, *rows]), counts)


def test_named_zones_in_any_order(tmp_path):
    counts = zones(3, 3)
    rows = ([k, *counts.reshape(9, -1)[k]] for k in (4, 0, 8, 2, 6, 1, 3, 5, 7))
    np.testing.assert_array_equal(
        read(tmp_path, [["zone", *(f"bin{k}" for k in range(128))], *rows])[0], counts
    )


@pytest.mark.parametrize(("delimiter", "mark"), [(";", "."), ("\t", ","), ("\t", "."), (";", "'")])
def test_thousands_marks_in_counts(tmp_path, delimiter, mark):
    counts = cube(np.full((3, 3), 40.0), 20_000, 900).numpy().astype(int)
    rows = ([delimiter.join(f"{n:,}".replace(",", mark) for n in row)] for row in counts.reshape(9, -1))
    np.testing.assert_array_equal(read(tmp_path, rows)[0], counts)


def test_a_first_row_that_rises_evenly(tmp_path):
    counts, ramp = zones(4, 4).reshape(16, -1), 10 + 5 * np.arange(128)
    np.testing.assert_array_equal(read(tmp_path, [ramp, *counts]).reshape(16, -1), counts)
    np.testing.assert_array_equal(read(tmp_path, [ramp, *counts[1:]]).reshape(16, -1), [ramp, *counts[1:]])
    with pytest.raises(InputError, match="data.header=true.*data.header=false"):
        read(tmp_path, [ramp, *counts[:6]])
    assert open_recording(tmp_path / "f.csv", header=False, shape=(1, 7)).shape == (1, 7)
