"""Tables of photons with the faults that loggers and spreadsheets leave. No photon moves or vanishes."""

import numpy as np
import pytest

from o3dsp_torch import InputError, open_recording

SIDE = 8


def events(frames=120, chance=0.4, seed=0):
    """Rows of frame, row, column and time. The time tells the true frame and pixel."""
    frame, row, column = np.nonzero(np.random.default_rng(seed).random((frames, SIDE, SIDE)) < chance)
    return np.stack([frame, row, column, 1 + 100 * frame + SIDE * row + column], 1)


def opened(tmp_path, rows, counter="frame", **options):
    lines = (",".join(map(str, row)) for row in [[counter, "row", "column", "time"], *rows])
    (tmp_path / "f.csv").write_text("\n".join(lines))
    return open_recording(tmp_path / "f.csv", check=False, keep_reflection=True, **options)


def photons_of(recording):
    frames = np.concatenate(list(recording.chunks())) + recording.origin
    index = np.nonzero(np.isfinite(frames))
    return np.stack([*index, np.rint(frames[index])], 1)


@pytest.mark.parametrize("merged", [3, 40])
def test_busy_frames_are_histograms_that_keep_their_own_photons(tmp_path, merged):
    true = events()
    recording = opened(tmp_path, true // [merged, 1, 1, 1])
    counts = np.array(list(recording.histograms(round(recording.period))))
    frame, row, column, time = np.nonzero(counts)
    found = np.stack([frame, row, column, time + recording.origin], 1)
    assert sorted(found.tolist()) == sorted((true // [merged, 1, 1, 1]).tolist())


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#VALUE!", "#NV", ""])
@pytest.mark.parametrize(("place", "role"), [(0, "frame"), (1, "row"), (3, "time")])
def test_rows_with_a_spreadsheets_error_are_counted(tmp_path, error, place, role):
    true = events(40)
    rows = true.astype(object)
    rows[100:150, place] = error
    recording = opened(tmp_path, rows)
    np.testing.assert_array_equal(photons_of(recording), np.delete(true, np.s_[100:150], 0))
    assert recording.tally.dropped == {f"rows without a {role}": 50}


@pytest.mark.parametrize(("place", "value"), [(1, SIDE), (1, 200), (2, 65535), (2, 2**40)])
@pytest.mark.parametrize("shape", [None, (SIDE, SIDE)])
def test_one_corrupt_index_does_not_resize_the_image(tmp_path, place, value, shape):
    rows = events()
    rows[500, place] = value
    recording = opened(tmp_path, rows, shape=shape)
    np.testing.assert_array_equal(photons_of(recording), np.delete(rows, 500, 0))
    assert (recording.shape, recording.tally.dropped) == ((SIDE, SIDE), {"rows beyond the image": 1})


def test_dim_rows_at_the_edge_are_part_of_the_image(tmp_path):
    rows = events()
    rows = rows[(rows[:, 1] < 5) | (np.arange(len(rows)) % 200 == 0)]
    assert rows[:, 1].max() == SIDE - 1
    np.testing.assert_array_equal(photons_of(opened(tmp_path, rows)), rows)


def test_a_shape_that_cuts_off_a_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="beyond data.shape"):
        opened(tmp_path, events(), shape=(SIDE - 1, SIDE))


@pytest.mark.parametrize(("counter", "step"), [("frame", 1), ("timestamp", 250)])
@pytest.mark.parametrize("pause", [300, 20_000])
def test_a_last_frame_after_a_pause_is_kept(tmp_path, counter, step, pause):
    true = events(200)
    true[true[:, 0] == 199, 0] += pause
    np.testing.assert_array_equal(photons_of(opened(tmp_path, true * [step, 1, 1, 1], counter)), true)


def test_a_dark_first_row_and_column_shift_nothing(tmp_path):
    true = events()
    lit = true[true[:, 1:3].min(1) > 0]
    with pytest.raises(InputError, match=r"data.shape=\[8,8\] if those are dark, or data.shape=\[7,7\]"):
        opened(tmp_path, lit)
    np.testing.assert_array_equal(photons_of(opened(tmp_path, lit, shape=(8, 8))), lit)
    np.testing.assert_array_equal(photons_of(opened(tmp_path, true[true[:, 1] > 0])), true[true[:, 1] > 0])
    np.testing.assert_array_equal(photons_of(opened(tmp_path, true + [0, 1, 1, 0])), true)  # noqa: RUF005


@pytest.mark.parametrize(("counter", "step"), [("frame", 1), ("timestamp", 1000)])
@pytest.mark.parametrize("run", [20, 75, 115])
def test_a_counter_that_starts_again(tmp_path, counter, step, run):
    rows = events()
    rows[:, 0] = rows[:, 0] % run * step
    with pytest.raises(InputError, match="starts again.*data.restarts=later.*data.restarts=same"):
        opened(tmp_path, rows, counter)
    np.testing.assert_array_equal(photons_of(opened(tmp_path, rows, counter, restarts="later")), events())
    merged = opened(tmp_path, rows, counter, restarts="same")
    assert (merged.histogram_count or len(merged)) in (run, run + 1)


def test_two_lists_of_the_same_frames_are_no_restart(tmp_path):
    true = events()
    np.testing.assert_array_equal(photons_of(opened(tmp_path, [*true[::2], *true[1::2]])), true)
