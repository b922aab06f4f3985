"""One sequence, saved in every format, must come back the same."""

import h5py
import numpy as np
import ptufile
import pytest
import tifffile
import torch
from scipy import io, sparse

from o3dsp_torch import InputError, Pulse, open_recording

from helpers import QUIET, assert_same, o3dsp, photons, raw_dump, step_scene

FRAMES = np.floor(photons(step_scene(10, 12) / 15, 90, pulse=Pulse.gaussian(2.0), period=150.0).numpy()) + 1
EXPECTED = torch.from_numpy(FRAMES - 1)
FRAME, ROW, COLUMN = np.nonzero(~np.isnan(FRAMES))
EVENTS = {"frame": FRAME, "row": ROW, "column": COLUMN, "time": FRAMES[FRAME, ROW, COLUMN].astype(int)}


def coded(empty, dtype):
    return np.nan_to_num(FRAMES, nan=empty).astype(dtype)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(f"scan/{name}", data=array, compression="gzip")


def save_mat73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_csv(path, columns, delimiter=","):
    np.savetxt(
        path,
        np.stack(list(columns.values()), 1),
        "%.10g",
        delimiter,
        header=delimiter.join(columns),
        comments="",
    )


def save_pages(path):
    for frame in coded(0, "u2"):
        tifffile.imwrite(path, frame, append=True)


STAMPED = {"timestamp_s": 12.5 + FRAME / 150_400 * 16, "y": ROW, "x": COLUMN, "toa": EVENTS["time"]}
SAVERS = {
    "nan.npy": lambda p: np.save(p, FRAMES),
    "zero last.npy": lambda p: np.save(p, coded(0, ">u2").transpose(1, 2, 0)),
    "minus, middle.npy": lambda p: np.save(p, np.asfortranarray(coded(-1, "i4").transpose(1, 0, 2))),
    "channel.npy": lambda p: np.save(p, coded(255, "u1")[:, None]),
    "größte.npz": lambda p: np.savez_compressed(
        p, times=coded(65535, "u2"), truth=np.ones((10, 12)), period=150
    ),
    "stack.h5": lambda p: save_hdf5(p, times=coded(4095, "u2")),
    "stack.tif": lambda p: tifffile.imwrite(p, coded(0, "u2"), compression="zlib"),
    "pages.tif": save_pages,
    "stack.mat": lambda p: io.savemat(
        p, {"scan": {"times": coded(0, "f8").transpose(1, 2, 0), "note": "hello"}}
    ),
    "stack73.mat": lambda p: save_mat73(
        p, lambda file: file.create_dataset("times", data=FRAMES.transpose(0, 2, 1))
    ),
    "events.csv": lambda p: save_csv(p, EVENTS),
    "stamps.tsv": lambda p: save_csv(p, STAMPED, "\t"),
    "records.npy": lambda p: np.save(p, np.rec.fromarrays(list(EVENTS.values()), names=list(EVENTS))[::-1]),
    "matrix.npy": lambda p: np.save(p, np.stack(list(EVENTS.values()), 1)),
    "columns.npz": lambda p: np.savez(p, **EVENTS),
    "columns.h5": lambda p: save_hdf5(p, **EVENTS),
    "columns.mat": lambda p: io.savemat(p, {"events": EVENTS}),
}


def read_all(path, **options):
    with open_recording(path, **options) as recording:
        return torch.cat(list(recording.chunks(7))), recording


@pytest.mark.parametrize("name", SAVERS)
def test_frames_and_events_come_back_whole(tmp_path, name):
    SAVERS[name](tmp_path / name)
    frames, recording = read_all(tmp_path / name)
    assert_same([frames], [EXPECTED])
    assert (recording.origin, recording.period, recording.still) == (1, 150, False)
    assert (recording.tally.kept, recording.tally.dropped) == (len(FRAME), {})


def test_every_format_gives_identical_results(tmp_path):
    (tmp_path / "dump.bin").write_bytes(raw_dump(FRAMES))
    cases = [
        [
            "data.path=" + str(tmp_path / "dump.bin"),
            "data.raw=princeton_lightwave",
            "data.shape=[10,12]",
            "data.gate=[1,150]",
        ]
    ]
    for name, save in SAVERS.items():
        save(tmp_path / name)
        cases.append([f"data.path={tmp_path / name}"])
    results = []
    for k, case in enumerate(cases):
        o3dsp("run", tmp_path / f"out{k}", "data=recording", *case, *QUIET)
        results.append(dict(np.load(tmp_path / f"out{k}" / "result.npz")))
        np.testing.assert_equal(results[-1], results[0], err_msg=case[0])
    assert np.median(abs(results[0]["tof"][-1] - 0.5 - step_scene(10, 12) / 15)) < 0.5


def histogram_of(frames, origin, bins):
    return ((frames.numpy() + origin)[..., None] == np.arange(bins)).sum(0)


COUNTS = histogram_of(EXPECTED, 1, 160)


def cells(vector):
    grid = np.empty((10, 12), object)
    for i, j in np.ndindex(10, 12):
        grid[i, j] = vector(np.repeat(np.arange(160), COUNTS[i, j]).astype("u2"))
    return grid


@pytest.mark.parametrize("form", ["rows", "columns in a struct", "v7.3"])
def test_cell_arrays_lose_no_photon(tmp_path, form):
    grid, expected = cells(lambda times: times[None] if form == "rows" else times[:, None]), COUNTS.copy()
    grid[2, 3], expected[2, 3] = np.zeros((0, 0), "u1"), 0

    def fill(file):
        references = file.create_dataset("Ts", (12, 10), h5py.ref_dtype)
        for (i, j), times in np.ndenumerate(grid):
            cell = file.create_dataset(f"#refs#/{i}_{j}", data=times.T if times.size else np.zeros(2, "u8"))
            cell.attrs["MATLAB_empty"] = not times.size
            references[j, i] = cell.ref

    if form == "v7.3":
        save_mat73(tmp_path / "f.mat", fill)
    else:
        io.savemat(tmp_path / "f.mat", {"Ts": grid, "SBR": 0.5} if form == "rows" else {"scan": {"Ts": grid}})
    frames, recording = read_all(tmp_path / "f.mat")
    np.testing.assert_array_equal(histogram_of(frames, recording.origin, 160), expected)
    assert recording.still


BY_COLUMNS = sparse.csc_array(COUNTS.transpose(2, 1, 0).reshape(160, -1).astype(float))


def fill_sparse(file):
    group = file.create_group("cube")
    group.attrs["MATLAB_sparse"] = 160
    group.update(data=BY_COLUMNS.data, ir=BY_COLUMNS.indices.astype("u8"), jc=BY_COLUMNS.indptr.astype("u8"))


CUBES = {
    "hwt.npy": (lambda p: np.save(p, COUNTS.astype("u1")), {}),
    "thw.h5": (lambda p: save_hdf5(p, cube=COUNTS.transpose(2, 0, 1).astype("f4")), {}),
    "sparse.mat": (lambda p: io.savemat(p, {"cube": BY_COLUMNS}), {"shape": (10, 12)}),
    "sparse73.mat": (lambda p: save_mat73(p, fill_sparse), {"shape": (10, 12)}),
    "sparse.npz": (
        lambda p: sparse.save_npz(p, sparse.csr_array(COUNTS.reshape(120, 160))),
        {"shape": (10, 12)},
    ),
}


@pytest.mark.parametrize("name", CUBES)
def test_cubes_lose_no_photon(tmp_path, name):
    save, options = CUBES[name]
    save(tmp_path / name)
    frames, recording = read_all(tmp_path / name, **options)
    np.testing.assert_array_equal(histogram_of(frames, recording.origin, 160), COUNTS)


def test_a_bright_dense_cube_is_not_taken_for_frames(tmp_path):
    counts = np.random.default_rng(0).poisson(
        20 + 300 * np.exp(-0.5 * ((np.arange(100) - 40) / 2) ** 2), (6, 7, 100)
    )
    np.save(tmp_path / "f.npy", counts)
    assert read_all(tmp_path / "f.npy")[1].tally.kept == counts.sum()


def test_a_sequence_of_cubes_keeps_its_order(tmp_path):
    np.save(tmp_path / "f.npy", np.stack([COUNTS, np.roll(COUNTS, 5, -1)]))
    frames, recording = read_all(tmp_path / "f.npy")
    for half, shift in zip(frames.chunk(2), (0, 5), strict=True):
        np.testing.assert_array_equal(histogram_of(half, 0, 160), np.roll(COUNTS, shift, -1))
    assert not recording.still


def test_ptu_images_by_channel(tmp_path):
    data = np.stack([COUNTS, np.roll(COUNTS, 3, -1) // 2], 2)[None].astype("u2")
    ptufile.imwrite(tmp_path / "f.ptu", data, global_resolution=200e-10, tcspc_resolution=1e-10)
    frames, recording = read_all(tmp_path / "f.ptu")
    np.testing.assert_array_equal(histogram_of(frames, 0, 160), data.sum((0, 3)))
    assert (recording.period, recording.bin_seconds) == (200, 1e-10)
    frames, recording = read_all(tmp_path / "f.ptu", channel=1)
    np.testing.assert_array_equal(histogram_of(frames, 0, 160), data[0, :, :, 1])
    assert recording.tally.dropped == {"in other channels": COUNTS.sum()}
    (tmp_path / "cut.ptu").write_bytes((tmp_path / "f.ptu").read_bytes()[:-400])
    with pytest.raises(InputError, match="cut off"):
        open_recording(tmp_path / "cut.ptu")


def test_the_pf32_layout_reverses_from_the_laser_period(tmp_path):
    words = np.zeros((3, 1024 + 8), ">u2")
    words[:, 1024:], words[0, 33], words[2, 1023], words[1, 5] = 999, 100 | 0x8000, 900, 0xFC00
    (tmp_path / "f.bin").write_bytes(b"head" + words.tobytes() + b"\0" * 100)
    layout = {
        "preset": "pf32",
        "footer_words": 8,
        "laser_period": 909.0,
        "byte_order": "big",
        "skip_bytes": 4,
    }
    frames, recording = read_all(tmp_path / "f.bin", raw=layout)
    assert (
        frames[0, 1, 1] + recording.origin,
        frames[2, 31, 31] + recording.origin,
        recording.tally.total,
    ) == (809, 9, 2)
    assert any("cut off" in note and "100 bytes" in note for note in recording.notes)


@pytest.mark.parametrize("name", [name for name in SAVERS if name[-3:] not in ("csv", "tsv")])
@pytest.mark.parametrize("share", [0, 0.03, 0.6])
def test_a_truncated_file_gets_one_clear_line(tmp_path, name, share):
    SAVERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="(save it|copy it|save the file) again") as error:
        read_all(path)
    assert "\n" not in str(error.value)
