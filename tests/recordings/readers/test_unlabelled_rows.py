"""Matrices with a histogram in each row, and nothing that says how many make a capture."""

import re

import numpy as np
import pytest

from o3dsp_torch import InputError, open_recording


def saved(path, peaks):
    counts = np.random.default_rng(0).poisson(20 + 3000 * np.exp(-0.3 * (np.arange(128) - np.c_[peaks]) ** 2))
    np.save(path, counts) if path.suffix == ".npy" else np.savetxt(path, counts, "%d", ",")
    return path


def peaks_in(recording):
    return np.array(list(recording.histograms())).argmax(-1)


@pytest.mark.parametrize("name", ["rows.csv", "rows.npy"])
@pytest.mark.parametrize(("side", "captures"), [(3, 4), (3, 7), (4, 4), (8, 4)])
def test_captures_are_not_taken_for_one_image_in_silence(tmp_path, name, side, captures):
    zones = np.random.default_rng(1).integers(30, 90, (side, side))
    path = saved(tmp_path / name, np.tile(zones.ravel(), captures))
    with pytest.raises(InputError, match="repeat every") as refusal:
        open_recording(path)
    said = str(refusal.value)
    shape = tuple(map(int, re.search(r"data\.shape=\[(\d+),(\d+)\]", said).groups()))
    np.testing.assert_array_equal(peaks_in(open_recording(path, shape=shape)), [zones] * captures)


@pytest.mark.parametrize("side", [2, 6, 8, 12])
def test_one_image_gets_no_warning(tmp_path, side):
    wall = 40 + 2 * np.indices((side, side))[1]
    recording = open_recording(saved(tmp_path / "rows.csv", wall.ravel()))
    assert not [note for note in recording.notes if note.startswith("warning:")]
    np.testing.assert_array_equal(peaks_in(recording), [wall])


@pytest.mark.parametrize("captures", [1, 5])
def test_a_reference_and_nine_zones_are_refused_with_their_profile(tmp_path, captures):
    path = saved(tmp_path / "rows.csv", [14, *range(40, 85, 5)] * captures)
    with pytest.raises(InputError, match=r"sensor\.profile=tmf8820"):
        open_recording(path)
    found = peaks_in(open_recording(path, profile="tmf8820", mode="long_range"))
    assert found.shape == (captures, 3, 3) and sorted(found[0].flat) == list(range(40, 85, 5))
