"""Calibration, refusals and the account of every photon."""

import zipfile

import h5py
import numpy as np
import pytest
import torch
from scipy import io

from o3dsp_torch import InputError, Pulse, open_recording

from helpers import STD, photons, python, shared, step_scene

FRAMES = photons(step_scene(16, 20), 200).numpy()


def opened(tmp_path, array, **options):
    np.save(tmp_path / "f.npy", array)
    return open_recording(tmp_path / "f.npy", **options)


@pytest.mark.parametrize(
    ("std", "signal", "whole"), [(14.0, 0.6, False), (60.0, 0.15, False), (1.5, 0.1, True), (5.0, 1.0, True)]
)
def test_measures_the_pulse_width(tmp_path, std, signal, whole):
    frames = photons(step_scene(24, 24), 300, signal=signal, pulse=Pulse.gaussian(std)).numpy()
    assert opened(tmp_path, np.floor(frames) if whole else frames).pulse_std == pytest.approx(std, rel=0.2)


def test_a_width_in_seconds_is_refused(tmp_path):
    with pytest.raises(InputError, match="wrong unit: sensor.pulse_std"):
        opened(tmp_path, np.floor(FRAMES)).check_width(1e-10)


def test_says_so_when_there_is_no_pulse(tmp_path):
    with pytest.raises(InputError, match="sensor.pulse_std"):
        _ = opened(tmp_path, photons(step_scene(), 300, signal=0).numpy()).pulse_std


def test_finds_hot_and_dead_pixels_but_not_a_shiny_one(tmp_path):
    detect, signal = np.full((16, 20), 0.1), np.full((16, 20), 0.6)
    detect[3, 4], signal[3, 4], detect[9, 9], detect[12, 15], signal[12, 15] = 0.8, 0.08, 0, 0.8, 0.95
    recording = opened(
        tmp_path, photons(step_scene(16, 20), 400, detect=detect, signal=signal).numpy(), mask="hot"
    )
    assert np.argwhere(recording.hot_pixels).tolist() == [[3, 4]]
    assert np.argwhere(recording.dead_pixels).tolist() == [[9, 9]]
    assert next(recording.chunks())[:, 3, 4].isnan().all()


def test_every_dropped_photon_is_counted_with_its_reason(tmp_path):
    mask = np.zeros((16, 20))
    mask[0] = 1
    io.savemat(tmp_path / "supp.mat", {"M": mask, "B": mask + 2})
    recording = opened(tmp_path, FRAMES, gate=(500, 2000), mask=f"{tmp_path}/supp.mat:M")
    kept = int(torch.stack(list(recording)).isfinite().sum())
    outside = ((FRAMES < 500) | (FRAMES > 2000))[:, 1:].sum()
    assert recording.tally.dropped == {
        "in masked pixels": np.isfinite(FRAMES[:, 0]).sum(),
        "outside the gate": outside,
    }
    assert (recording.tally.kept, recording.tally.total) == (kept, np.isfinite(FRAMES).sum())


def test_offsets_and_a_large_origin_are_subtracted_before_rounding(tmp_path):
    offsets = np.random.default_rng(0).uniform(-200, 200, (16, 20))
    np.savetxt(tmp_path / "offsets.csv", offsets, delimiter=",")
    recording = opened(tmp_path, FRAMES + offsets + 4.6e12, offsets=tmp_path / "offsets.csv")
    np.testing.assert_allclose(
        next(recording.chunks()).double() + (recording.origin - 4.6e12), FRAMES, atol=0.01
    )
    assert recording.pulse_std == pytest.approx(STD, rel=0.1)


def test_a_rare_photon_outside_the_sample_is_inside_the_gate(tmp_path):
    frames = np.full((9000, 32, 32), 500, "u2")
    frames[::2], frames[1::4], frames[1501, 5, 5] = 0, 480, 7000
    recording = opened(tmp_path, frames, empty=0, axes="NHW")
    assert max(float(chunk.nan_to_num().max()) for chunk in recording.chunks()) + recording.origin == 7000


def two_codes():
    frames = np.nan_to_num(FRAMES).astype("u2")
    frames[::3, ::2] = 4095
    return frames


@pytest.mark.parametrize(
    ("array", "options", "text"),
    [
        (FRAMES[:16, :, :16], {}, "data.axes=NHW"),
        (photons(np.full((15, 17), 900), 19).numpy(), {}, "data.axes=NHW"),
        (two_codes(), {}, r"0 or 4095 means no photon.*data.empty=\[0,4095\]"),
        (FRAMES, {"axes": "NH"}, "one letter an axis"),
        (FRAMES, {"gate": (3000, 4000)}, "holds no photon"),
        (FRAMES, {"gate": (5, 5)}, "LO below HI"),
        (FRAMES, {"mask": np.zeros((3, 3))}, "16x20"),
        (FRAMES[0], {}, "three or four axes"),
        (FRAMES * np.nan, {}, "no photons"),
        (FRAMES.astype(complex), {}, "real numbers"),
        (np.array([{"a": 1}]), {}, "pickled"),
    ],
)
def test_what_is_unclear_is_refused_with_the_option_that_settles_it(tmp_path, array, options, text):
    with pytest.raises(InputError, match=text):
        opened(tmp_path, array, **options)


def test_options_settle_it(tmp_path):
    assert opened(tmp_path, FRAMES[:16, :, :16], axes="nhw").shape == (16, 16)
    assert next(opened(tmp_path, two_codes(), empty=[0, 4095]).chunks())[::3, ::2].isnan().all()
    np.savez(tmp_path / "two.npz", first=FRAMES, second=FRAMES[:50])
    with pytest.raises(InputError, match="first and second.*data.variable=first"):
        open_recording(tmp_path / "two.npz")
    assert len(open_recording(tmp_path / "two.npz", variable="second")) == 50


def test_wrong_kinds_of_file(tmp_path):
    for name, text in [
        ("missing.npy", "no such file"),
        ("notes.npy", "does not start as"),
        ("dump.bin", "data.raw="),
        ("notes.mat", "cannot read"),
    ]:
        if name != "missing.npy":
            (tmp_path / name).write_text("not photons " * 30)
        with pytest.raises(InputError, match=f"{name}: .*{text}"):
            open_recording(tmp_path / name)


def test_declared_sizes_are_refused_before_allocating(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 1000, 1000)}
        )
    with h5py.File(tmp_path / "wide.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**4, 10**4), "u2", chunks=(1, 100, 100))
    np.save(tmp_path / "counts.npy", np.full((4, 4, 100), 1e12))
    for name, options in [
        ("big.npz", {}),
        ("wide.h5", {"axes": "NHW", "empty": 0}),
        ("counts.npy", {"axes": "HWT"}),
    ]:
        with pytest.raises(InputError, match="beyond the limit"):
            open_recording(tmp_path / name, **options)


@pytest.mark.parametrize("name", ["f.npy", "f.h5", "f.bin"])
def test_memory_does_not_grow_with_the_stack(tmp_path, name):
    block = np.nan_to_num(photons(step_scene(32, 32), 1000).numpy()).astype("<u2")
    stack, path = np.tile(block, (100, 1, 1)), tmp_path / name  # 200 MB
    if name == "f.h5":
        with h5py.File(path, "w") as file:
            file["frames"] = stack
    else:
        np.save(path, stack) if name == "f.npy" else stack.tofile(path)
    raw = {"shape": (32, 32)} if name == "f.bin" else None
    growth = python(f"""
import psutil, o3dsp_torch
recording = o3dsp_torch.open_recording({str(path)!r}, raw={raw}, check=False)
sizes = [psutil.Process().memory_info().rss for _ in recording.chunks()]
print(max(sizes) - max(sizes[:10]))""")
    assert int(growth) < 30e6


@pytest.mark.parametrize(
    ("name", "total", "std"),
    [
        ("mit_face/data_face.mat", 955_670, 34),
        ("mit_two_layer/two_layer.mat", 507_713, 35),
        ("ustc_k11/21km_K11_night.mat", 640_952, 500),
        ("stanford_linospad/elephant.mat", 166_806, 14 / 2.355),
        ("ptu/ptu_stack_FLIM_z1.ptu", 150_363, None),
    ],
)
def test_public_recordings_open_from_their_path_alone(name, total, std):
    recording = open_recording(shared(name))
    assert sum(int(chunk.isfinite().sum()) for chunk in recording.chunks()) == total == recording.tally.total
    assert std is None or recording.pulse_std == pytest.approx(std, rel=0.3)
