"""Valid files are never called damaged, and missing parts are named."""

import h5py
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import io, sparse

from o3dsp_torch import InputError, open_recording

from helpers import photons, step_scene

FRAMES = photons(step_scene(), 60).nan_to_num(0).numpy().astype(np.uint16)


def assert_reads(path, **options):
    with open_recording(path, **options) as recording:
        np.testing.assert_array_equal(
            (torch.cat(list(recording.chunks(7))) + recording.origin).nan_to_num(0), FRAMES
        )


@pytest.mark.parametrize("link", ["soft", "hard", "external", "loop"])
def test_hdf5_links(tmp_path, link):
    with h5py.File(tmp_path / "part.h5", "w") as part, h5py.File(tmp_path / "f.h5", "w") as file:
        part["scan/frames"] = FRAMES
        if link == "external":
            file["latest"] = h5py.ExternalLink("part.h5", "/scan/frames")
        else:
            file["scan/frames"] = FRAMES
            file["latest"] = file["scan/frames"] if link == "hard" else h5py.SoftLink("/scan/frames")
            file["scan/up"] = h5py.SoftLink("/" if link == "loop" else "/scan/frames")
    assert_reads(tmp_path / "f.h5")
    assert_reads(tmp_path / "f.h5", variable="latest")


def test_hdf5_parts_that_are_missing(tmp_path):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for k, half in enumerate(np.split(FRAMES, 2)):
        with h5py.File(tmp_path / f"{k}.h5", "w") as file:
            file["frames"] = half
        layout[30 * k : 30 * k + 30] = h5py.VirtualSource(f"{k}.h5", "frames", half.shape)
    with h5py.File(tmp_path / "virtual.h5", "w") as virtual, h5py.File(tmp_path / "linked.h5", "w") as linked:
        virtual.create_virtual_dataset("frames", layout)
        linked["frames"] = h5py.ExternalLink("1.h5", "frames")
    assert_reads(tmp_path / "virtual.h5")
    (tmp_path / "1.h5").unlink()
    for name in ("virtual.h5", "linked.h5"):
        with pytest.raises(InputError, match="1.h5 .*is missing"):
            open_recording(tmp_path / name)


def test_an_hdf5_filter_that_is_not_installed(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("frames", FRAMES.shape, "u2", compression=499, allow_unknown_filter=True)
    with pytest.raises(InputError, match="pip install hdf5plugin"):
        open_recording(tmp_path / "f.h5")


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_compressed_tiff(tmp_path, compression, dtype):
    first, *rest = map(Image.fromarray, FRAMES.astype(dtype))
    first.save(tmp_path / "f.tif", save_all=True, append_images=rest, compression=compression)
    assert_reads(tmp_path / "f.tif")


def test_an_archive_with_the_names_of_a_sparse_matrix(tmp_path):
    np.savez(tmp_path / "f.npz", data=FRAMES, shape=FRAMES.shape, format="NHW")
    assert_reads(tmp_path / "f.npz")


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_arrays_in_either_order(tmp_path, order, save):
    save(tmp_path / "f", np.asarray(FRAMES, order=order))
    assert_reads(next(tmp_path.iterdir()))


@pytest.mark.parametrize(
    ("name", "start", "text"),
    [
        ("f.dat", b"PQHISTO\0", "PicoQuant PHU"),
        ("f.bin", b"PicoHarp 300\0\0", "PT3"),
        ("f.dat", b"\x7f\x03" + bytes(40) + b"*IDENTIFICATION", "Becker & Hickl"),
        ("f.spc", bytes(9), "Becker & Hickl"),
    ],
)
def test_other_formats_are_named(tmp_path, name, start, text):
    (tmp_path / name).write_bytes(start + bytes(4096))
    with pytest.raises(InputError, match=text) as error:
        open_recording(tmp_path / name)
    assert "data.raw" not in str(error.value)


def test_candidates_include_those_that_need_a_shape(tmp_path):
    np.savez(tmp_path / "f.npz", a=FRAMES, b=FRAMES, flat=FRAMES.reshape(60, -1), gain=1.0)
    with pytest.raises(InputError, match=r"a and b .* flat \(60, 168\), with data.shape"):
        open_recording(tmp_path / "f.npz")


@pytest.mark.parametrize("kind", ["dense", "sparse", "cells"])
def test_complex_numbers_are_refused(tmp_path, kind):
    cells = np.empty((2, 2), object)
    cells.fill(np.arange(5) * 1j)
    io.savemat(
        tmp_path / "f.mat",
        {"x": {"dense": FRAMES * 1j, "sparse": sparse.eye(16, 90) * 1j, "cells": cells}[kind]},
    )
    with pytest.raises(InputError, match="is complex"):
        open_recording(tmp_path / "f.mat")
