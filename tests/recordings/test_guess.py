"""Arrays with no description are read rightly or refused, never misread."""

import itertools

import numpy as np
import pytest
from scipy import io, stats

from o3dsp_torch import InputError, open_recording

from helpers import photons, step_scene


def opened(tmp_path, array):
    np.save(tmp_path / "f.npy", array)
    return open_recording(tmp_path / "f.npy")


def total(recording):
    return sum(int(chunk.isfinite().sum()) for chunk in recording.chunks())


def cube(shape, signal, background):
    peak = step_scene(*shape[:2]) / 2500 * shape[2]
    rate = signal * stats.norm.pdf(np.arange(shape[2]), peak[..., None], 1.5) + background
    return np.random.default_rng(0).poisson(rate)


@pytest.mark.parametrize("unit", [1e-11, 0.002, 1.0])
@pytest.mark.parametrize(("detect", "signal"), [(0.01, 0.6), (0.3, 0.1), (0.3, 1.0), (1.0, 0.6)])
@pytest.mark.parametrize("empty", [0, 2560])
def test_frames_in_any_unit(tmp_path, unit, detect, signal, empty):
    frames = photons(step_scene(16, 20), 300, detect=detect, signal=signal).ceil().double().numpy()
    recording = opened(tmp_path, np.nan_to_num(frames, nan=empty) * unit)
    assert (recording.shape, total(recording)) == ((16, 20), np.isfinite(frames).sum())


@pytest.mark.parametrize(("signal", "background"), list(itertools.product([2, 25, 1000], [0, 0.01, 5])))
def test_cubes_from_starved_to_bright(tmp_path, signal, background):
    counts = cube((16, 16, 128), signal, background).astype(float)
    counts[3, 3] = np.nan
    assert total(opened(tmp_path, counts)) == np.nansum(counts)


def shape_or_refusal(tmp_path, array):
    try:
        return opened(tmp_path, array).shape
    except InputError as error:
        assert "data.axes" in str(error)
        return None


@pytest.mark.parametrize("shape", [(60, 64, 128), (100, 32, 256), (30, 60, 160), (10, 32, 64), (50, 1, 256)])
def test_a_wide_images_width_is_not_taken_for_frames(tmp_path, shape):
    assert shape_or_refusal(tmp_path, photons(step_scene(*shape[1:]), shape[0]).numpy()) in (None, shape[1:])


@pytest.mark.parametrize("shape", [(24, 64, 16), (32, 64, 32), (32, 128, 50), (48, 64, 100)])
def test_a_wide_images_width_is_not_taken_for_bins(tmp_path, shape):
    assert shape_or_refusal(tmp_path, cube(shape, 10, 0.02)) == shape[:2]


def test_a_stuck_pixel_is_no_second_empty_code(tmp_path):
    frames = np.nan_to_num(photons(step_scene(16, 20), 200).ceil().numpy()).astype("u2")
    frames[:, 2, 2] = 4095
    assert total(opened(tmp_path, frames)) == np.count_nonzero(frames)


def test_cells_of_histograms(tmp_path):
    counts, cells = cube((6, 8, 200), 20, 0.02), np.empty((6, 8), object)
    for index in np.ndindex(6, 8):
        cells[index] = counts[index]
    io.savemat(tmp_path / "f.mat", {"h": cells})
    assert total(open_recording(tmp_path / "f.mat")) == counts.sum()
