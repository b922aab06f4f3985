"""Counts that are the sensor's own, and times that are not what they seem. Each advice is followed."""

import re

import numpy as np
import pytest
from scipy import ndimage, special

from o3dsp_torch import InputError, open_recording
from o3dsp_torch.recordings.guessing.counters import mended

from helpers import QUIET, cube, o3dsp

SCENE = np.where(np.arange(14) < 6, 90.0, 130.0) + 0.4 * np.arange(12)[:, None]


def opened(tmp_path, array, **options):
    np.save(tmp_path / "f.npy", array)
    return open_recording(tmp_path / "f.npy", **options)


def refusal(tmp_path, array, **options):
    with pytest.raises(InputError) as error:
        opened(tmp_path, array, **options)
    return str(error.value)


def gates_in(text):
    return [tuple(map(int, pair)) for pair in re.findall(r"data.gate=\[(\d+),(\d+)\]", text)]


def peaks(recording):
    counts = ndimage.gaussian_filter1d(next(recording.histograms()).numpy(), 1.5)
    return counts.argmax(-1) + recording.origin + 0.5


def test_a_plain_scene_and_a_flat_wall_raise_no_doubt(tmp_path):
    for tof in (SCENE, np.full(SCENE.shape, 60.0)):
        assert not opened(tmp_path, cube(tof, np.linspace(200, 900, 14), 300, 200).numpy()).doubts()


@pytest.mark.parametrize(("place", "std"), [(21.0, 7.0), (172.0, 7.0), (52.0, 1.5)])
def test_stray_light_that_might_be_a_surface(tmp_path, place, std):
    counts = (cube(SCENE, 300, 200, 200) + cube(np.full(SCENE.shape, place), 3000, 0, 200, std)).numpy()
    gate, *whole = gates_in(refusal(tmp_path, counts))
    assert abs(peaks(opened(tmp_path, counts, gate=gate)) - SCENE).max() < 1.5
    as_surface = {"gate": whole[0]} if whole else {"keep_reflection": True}
    assert abs(np.median(peaks(opened(tmp_path, counts, **as_surface))) - place) < 1.5


@pytest.mark.parametrize(("period", "bins"), [(128, 512), (100.4, 256), (300, 1024)])
def test_a_window_of_several_laser_periods(tmp_path, period, bins):
    counts = sum(cube(SCENE / 2 + k * period, 80, 20, bins, seed=k) for k in range(4)).numpy()
    first, whole = gates_in(refusal(tmp_path, counts))
    assert abs(first[1] + 1 - period) <= 2 and whole == (0, bins - 1)
    assert abs(peaks(opened(tmp_path, counts, gate=first)) - SCENE / 2).max() < 1.5


def test_two_walls_half_a_gate_apart_are_no_repeat(tmp_path):
    assert not opened(
        tmp_path, cube(np.where(np.arange(14) < 7, 80.0, 180.0) + 0 * SCENE, 300, 99, 200).numpy()
    ).doubts()


def test_captures_on_the_longest_axis_are_not_taken_for_bins(tmp_path):
    counts = np.moveaxis(cube(np.full((150, 16), 5.5), 4000, 300, 18, 0.8).numpy(), 0, -1)
    assert "data.axes=PTN" in refusal(tmp_path, counts)
    found = np.array(list(opened(tmp_path, counts, axes="PTN").histograms()))
    assert found.shape == (150, 4, 4, 18) and (found.argmax(-1) == 5).all()


@pytest.mark.parametrize("seed", range(4))
def test_zones_at_scattered_ranges_are_no_hump(tmp_path, seed):
    tof = np.random.default_rng(seed).uniform(19, 45, (4, 4))
    counts = cube(tof, 1000, 500, 64, std=1.0) + cube(np.full((4, 4), 8.0), 5600, 0, 64, std=0.9)
    assert not opened(tmp_path, counts.numpy()).doubts()


def test_crosstalk_well_inside_a_modules_gate_leaves_tof_and_stays_an_obstacle(tmp_path):
    counts = (cube(SCENE / 2, 300, 200) + cube(np.full(SCENE.shape, 16.0), 4000, 0, std=1.0)).numpy()
    recording = opened(tmp_path, counts)
    assert abs(peaks(recording) - SCENE / 2).max() < 1.5
    ((low, high),) = gates_in(" ".join(recording.notes))
    for k, told in enumerate([[], [f"data.gate=[{low},{high}]"]]):
        o3dsp(
            "run",
            tmp_path / str(k),
            "data=recording",
            f"data.path={tmp_path / 'f.npy'}",
            "model=pyramid",
            *told,
            *QUIET,
        )
        maps = np.load(tmp_path / str(k) / "result.npz")
        assert abs(maps["tof"] + 0.5 - SCENE / 2).max() < 1
        assert abs(maps["nearest_tof"] + 0.5 - (SCENE / 2 if told else 16)).max() < 1
        assert (maps["clear_tof"] > 16).all() == bool(told) == (maps["clear_tof"] > 16).any()
    assert abs(peaks(opened(tmp_path, counts, keep_reflection=True)) - 16).max() < 1


def test_a_near_object_on_a_high_floor_is_no_reflection(tmp_path):
    assert opened(tmp_path, cube(np.where(SCENE < 93, 6, SCENE / 2), 3000, 5000).numpy()).origin == 0


def test_a_timers_overflow_is_left_out(tmp_path):
    counts = cube(SCENE, 300, 400, 200).numpy()
    counts[..., -1] += 2000
    assert abs(peaks(recording := opened(tmp_path, counts)) - SCENE).max() < 1.5
    assert any("overflow" in note for note in recording.notes)
    assert opened(tmp_path, counts, gate=(0, 199)).gate == (0, 199)


def test_a_timers_overflow_in_frames_is_no_photon(tmp_path):
    rng, shape = np.random.default_rng(0), (300, *SCENE.shape)
    codes = np.where(rng.random(shape) < 0.2, SCENE + rng.normal(0, 1.5, shape), rng.uniform(1, 200, shape))
    codes = np.where(rng.random(shape) < 0.5, np.nan, np.where(rng.random(shape) < 0.1, 200, np.floor(codes)))
    with pytest.raises(InputError, match=r"data.empty=\[200\]"):
        opened(tmp_path, codes)
    recording = opened(tmp_path, codes, empty=[200])
    assert np.nanmax(next(recording.chunks()).numpy()) + recording.origin == 199


@pytest.mark.parametrize("in_frames", [False, True])
def test_reversed_time(tmp_path, in_frames):
    rng, shape = np.random.default_rng(0), (500, *SCENE.shape)
    times = np.floor(
        SCENE + rng.normal(0, 1.2, shape) + rng.exponential(3, shape) * (rng.random(shape) < 0.6)
    )
    times = np.where(rng.random(shape) < 0.2, rng.integers(0, 200, shape), times)
    stored = 199 - times if in_frames else (199 - times[..., None] == np.arange(200)).sum(0)
    said = refusal(tmp_path, stored, empty="none" if in_frames else None)
    assert "data.reverse=true" in said and "data.reverse=false" in said
    assert opened(tmp_path, stored, reverse=False, empty="none" if in_frames else None).reversed_from is None
    recording = opened(tmp_path, stored, reverse=True, empty="none" if in_frames else None)
    if in_frames:
        np.testing.assert_array_equal(next(recording.chunks()) + recording.origin, times)
    else:
        assert abs(peaks(recording) - SCENE).max() < 2


def test_a_gated_sweep(tmp_path):
    steps = np.arange(120)[:, None, None]
    sweep = np.random.default_rng(0).poisson(8 + 150 * special.ndtr((steps + 0.5 - SCENE / 2) / 2))
    assert "data.kind=gated" in refusal(tmp_path, sweep)
    assert np.mean(abs(peaks(opened(tmp_path, sweep, kind="gated")) - SCENE / 2) < 2) > 0.97


@pytest.mark.parametrize(
    ("shape", "gate"),
    [((40, 48, 64), 99), ((100, 200, 256), 99), ((300, 16, 16), 50)],
    ids=["few steps", "a large image", "a short gate"],
)
def test_gated_sweeps_of_other_proportions(tmp_path, shape, gate):
    tof = shape[0] * np.where(np.arange(shape[1]) < 5, 0.3, 0.55)[:, None]
    steps = np.arange(shape[0])[:, None, None] + 0.5 - tof
    rates = 5 + 100 * (special.ndtr(steps / 1.5) - special.ndtr((steps - gate) / 1.5))
    sweep = np.random.default_rng(0).poisson(rates, shape).astype(np.uint8)
    assert "data.kind=gated" in refusal(tmp_path, sweep)
    assert np.mean(abs(peaks(opened(tmp_path, sweep, kind="gated")) - tof) < 2) > 0.97


def test_a_bright_ground_below_a_dark_sky_is_no_sweep(tmp_path):
    ambient = np.where(np.arange(24) < 10, 100, 2000)[:, None]
    counts = cube(np.full((24, 32), 30.0), 1500, 0, 64).numpy()
    counts += np.random.default_rng(0).poisson(ambient[..., None] / 64, counts.shape)
    assert abs(np.median(peaks(opened(tmp_path, counts))) - 30) < 1


def test_pile_up(tmp_path):
    rates = np.linspace(0.1, 3, 14)[:, None] * np.diff(special.ndtr((np.arange(129) - 60) / 3)) + 1e-4
    first = -np.diff(np.exp(-np.pad(rates.cumsum(-1), ((0, 0), (1, 0)))))
    counts = np.random.default_rng(0).binomial(3000, first, (12, 14, 128))
    assert re.search("sensor.pulses_per_frame.*data.piled_up=false", refusal(tmp_path, counts))
    assert not opened(tmp_path, counts, piled_up=False).doubts()
    recording = opened(tmp_path, counts, pulses_per_frame=3000)
    assert recording.pulse_std < 2.8
    assert recording.pulse_std_before_pile_up(3000) == pytest.approx(3, rel=0.05)


def test_a_floor_that_falls_is_no_pulse(tmp_path):
    rng, floor = np.random.default_rng(0), 300 * np.exp(-np.arange(64) / 80)
    assert "sensor.pulses_per_frame" in refusal(tmp_path, rng.poisson(floor, (6, 6, 64)), kind="counts")
    wall = cube(np.full((6, 6), 40.0), 600, 0, 64, 1.0).numpy()
    assert opened(tmp_path, wall + rng.poisson(floor, wall.shape)).pulse_std == pytest.approx(1, rel=0.15)


def events(tmp_path, name, counter, **options):
    """Five photons in each of 400 frames, whose times are their frames'."""
    frame = np.arange(2000) // 5
    rows = np.stack([counter(frame), np.arange(2000) % 5, frame % 4, frame + 1], 1)
    np.savetxt(tmp_path / "f.csv", rows, "%d", ",", header=f"{name},row,column,time", comments="")
    recording = open_recording(tmp_path / "f.csv", **options)
    return np.concatenate(list(recording.chunks())) + recording.origin, recording


@pytest.mark.parametrize(
    ("name", "counter"),
    [
        ("frame", lambda frame: (frame + 65300) % 2**16),
        ("frame", lambda frame: frame % 128),
        ("timestamp", lambda frame: (1000 * frame + 2**32 - 150_000) % 2**32),
    ],
    ids=["once", "again and again", "stamps"],
)
def test_a_counter_that_wraps_is_unwrapped(tmp_path, name, counter):
    np.testing.assert_array_equal(np.nanmax(events(tmp_path, name, counter)[0], (1, 2)), 1 + np.arange(400))


@pytest.mark.parametrize(("row", "value"), [(700, 2**40), (700, 3), (0, 2**40), (1999, 2**40)])
def test_a_corrupt_stamp_is_dropped_and_counted(tmp_path, row, value):
    frames, recording = events(
        tmp_path, "timestamp", lambda frame: np.where(np.arange(2000) == row, value, 10**9 + 1000 * frame)
    )
    np.testing.assert_array_equal(np.nanmax(frames, (1, 2)), 1 + np.arange(400))
    assert (recording.tally.kept, dict(recording.tally.dropped)) == (1999, {"rows with a corrupt stamp": 1})


@pytest.mark.parametrize("step", [1, 100], ids=["frames", "stamps"])
@pytest.mark.parametrize(
    "wrong",
    [{700: 3, 701: 5}, {700: 2**12, 701: 0, 702: 2**11}, {0: 4}, {0: 0}, {1999: 4}, {300: 2, 900: 0}],
    ids=["two in a row", "three in a row", "a late first", "an early first", "a late last", "two apart"],
)
def test_corrupt_values_are_no_wrap(step, wrong):
    true = step * (2000 + np.arange(2000) // 5)
    values = true.copy()
    values[list(wrong)] *= list(wrong.values())
    found = mended(values, np.arange(2000) % 5, step > 1)
    assert (np.flatnonzero(~found.kept).tolist(), found.remark) == (list(wrong), "")
    np.testing.assert_array_equal(found.values, np.delete(true, list(wrong)))


@pytest.mark.parametrize("first", [4000, 4095, 3697])
def test_a_flipped_top_bit_does_not_move_the_frames_after_it(first):
    true = first + np.arange(2000) // 5
    values = true % 2**12
    values[999] ^= 2**11
    found = mended(values, np.arange(2000) % 5, False).values
    np.testing.assert_array_equal(found - found[0], np.delete(true, 999) - first)


def test_a_wrap_in_a_dim_image_and_none_in_a_table_sorted_by_pixel():
    frame, pixel = np.arange(4000) // 2, np.random.default_rng(0).integers(0, 128 * 128, 4000)
    np.testing.assert_array_equal(mended(frame % 256, pixel, False).values, frame)
    assert mended(np.arange(4096) % 256, np.arange(4096) // 256, False).remark == ""
