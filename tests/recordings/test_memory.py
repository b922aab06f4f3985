"""Limits come before the memory is taken, and a photon costs few bytes."""

import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy import io

from o3dsp_torch import InputError, limits, open_recording
from o3dsp_torch.recordings import columns, cubes, event_table, events
from o3dsp_torch.recordings.readers import sheet


def peak_bytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def hollow(path, shape, dtype):
    """A file that declares this array, and takes no room."""
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("x", shape, dtype, chunks=True, fillvalue=1)
        return path
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    if path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive, archive.open("x.npy", "w") as file:
            npy.write_array_header_1_0(file, header)
        return path
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        file.truncate(file.tell() + int(np.prod(shape)) * np.dtype(dtype).itemsize)
    return path


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((16, 16, 2**21), {"kind": "counts"}),
        ((1024, 1024, 2**14), {"kind": "counts"}),
        ((5000, 5000, 64), {"axes": "HWT"}),
        ((5000, 5000, 5000), {}),
        ((2**28 + 1, 4), {}),
    ],
)
def test_a_refusal_takes_little_memory(tmp_path, suffix, shape, options):
    path = hollow(tmp_path / f"f{suffix}", shape, "u2")

    def refuse():
        with pytest.raises(InputError, match="beyond the limit|cut off"):
            open_recording(path, **options)

    assert peak_bytes(refuse) < 200e6


def listed(path, kind, count):
    rng = np.random.default_rng(0)
    row, column = rng.integers(32, size=(2, count))
    time = np.where(rng.random(count) < 0.5, rng.normal(900, 14, count), 2500 * rng.random(count))
    frame = rng.integers(count // 200, size=count)
    if kind == "cells":
        cells = np.empty(1024, object)
        cells[:] = np.split(time, np.sort(rng.integers(count, size=1023)))
        io.savemat(path := path.with_suffix(".mat"), {"Ts": cells.reshape(32, 32)})
    elif kind == "text":
        np.savetxt(
            path := path.with_suffix(".csv"),
            np.stack([frame, row, column, time], 1),
            "%d,%d,%d,%.3f",
            header="frame,row,column,time",
        )
    else:
        timed = {"frames": {"frame": frame}, "stamps": {"timestamp": 1e-5 * frame}, "still": {}}[kind]
        np.savez(path := path.with_suffix(".npz"), row=row, column=column, time=time, **timed)
    return path


@pytest.mark.parametrize("kind", ["cells", "frames", "stamps", "still", "text"])
def test_a_listed_photon_costs_under_32_bytes(tmp_path, monkeypatch, kind):
    """With small slabs and samples and no search for a pulse, whose fixed costs would hide the rest."""
    for module, name in ((columns, "SLAB"), (event_table, "SLAB"), (cubes, "_SAMPLE"), (events, "_SAMPLE")):
        monkeypatch.setattr(module, name, 2**11)
    monkeypatch.setattr(sheet, "_BLOCK", 2**12)
    count = 100_000 if kind == "text" else 400_000
    path, kept = listed(tmp_path / "f", kind, count), []

    def read():
        with open_recording(path, check=False) as recording:
            for _ in recording.histograms(16) if recording.histogram_count else ():
                pass
            kept.append(sum(int(chunk.isfinite().sum()) for chunk in recording.chunks(4)))

    assert peak_bytes(read) / count < 32
    assert kept == [count]
    assert 32 * limits.MAX_PHOTONS <= limits.MAX_BYTES


@pytest.mark.parametrize("seed", range(5))
def test_rows_sort_as_numpy_sorts_them(monkeypatch, seed):
    monkeypatch.setattr(columns, "SLAB", 50)
    rng = np.random.default_rng(seed)
    rows = [columns.compact(rng.integers(-seed, 10**k, 999) / (1 + (k == 2))) for k in (seed, 1, 2)]
    expected = [column[np.lexsort(rows[::-1])] for column in rows]
    columns.sort_rows(rows)
    np.testing.assert_array_equal(rows, expected)
