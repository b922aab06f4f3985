"""The pulse width and the order of the axes, on files made to mislead, and the warnings that back them."""

import numpy as np
import pytest
from scipy import io, sparse

from o3dsp_torch import InputError, open_recording
from o3dsp_torch.recordings.guessing import layout

from helpers import QUIET, cube, gross, o3dsp

SCENE = np.where(np.arange(20) < 8, 120.0, 180.0) + 0.3 * np.arange(20)[:, None]


def first_photons(count, returns, sources, std=2.0, tail=0.0, seed=0):
    """Frames of whole bins. A source is its photons a frame and a function that draws their times."""
    rng, shape = np.random.default_rng(seed), (count, *SCENE.shape)
    first = np.full(shape, np.inf)
    pulse = (
        returns,
        lambda rng, shape: SCENE + std * rng.standard_normal(shape) + rng.exponential(tail, shape),
    )
    for rate, draw in (pulse, *sources):
        arrived = rng.poisson(rate, shape)
        for k in range(arrived.max()):
            first = np.where(arrived > k, np.minimum(first, draw(rng, shape)), first)
    return np.where(first < 255.5, np.rint(first), np.nan).astype(np.float32)


def even(rate):
    return rate, lambda rng, shape: 255.5 * rng.random(shape)


def opened(tmp_path, array, **options):
    np.save(tmp_path / "f.npy", array)
    return open_recording(tmp_path / "f.npy", **options)


@pytest.mark.parametrize("std", [1.0, 3.5])
@pytest.mark.parametrize(
    ("returns", "sources"),
    [
        (0.15, [even(2.5)]),
        (0.04, [(0.4, lambda rng, shape: rng.gamma(2, 20, shape)), even(0.03)]),
        (0.04, [(0.5, lambda rng, shape: rng.exponential(25, shape))]),
        (0.04, [(0.3, lambda rng, shape: rng.normal(70, 18, shape).clip(0))]),
    ],
    ids=["sun", "fog", "water", "smoke"],
)
def test_the_width_under_any_smooth_background(tmp_path, returns, sources, std):
    assert opened(
        tmp_path, first_photons(700, returns, sources, std), check=False
    ).pulse_std == pytest.approx(std, rel=0.3)


def test_the_width_of_a_weak_peak_on_a_high_floor(tmp_path):
    assert opened(tmp_path, cube(SCENE, 90, 4000, 256, 2.0).numpy()).pulse_std == pytest.approx(2, rel=0.3)


@pytest.mark.parametrize("tail", [2.0, 6.0])
def test_the_width_of_a_skewed_pulse_lies_between_its_core_and_its_spread(tmp_path, tail):
    assert (
        1.6 < opened(tmp_path, first_photons(200, 0.2, [even(0.1)], tail=tail)).pulse_std < np.hypot(2, tail)
    )


@pytest.mark.parametrize(
    ("tick", "std", "copies"), [(32.55, 400, 1), (97.3, 150, 1), (1.0, 400, 2), (12.2, 90, 3)]
)
def test_the_width_from_rounded_ticks_and_repeated_times(tmp_path, tick, std, copies):
    rng, cells = np.random.default_rng(0), np.empty(SCENE.shape, object)
    for index, tof in np.ndenumerate(400 * SCENE):
        times = np.concatenate([rng.normal(tof, std, 8), rng.uniform(0, 1e5, 5)])
        cells[index] = np.rint(3e6 + tick * np.rint(times / tick)).astype(np.int32).repeat(copies)
    io.savemat(tmp_path / "f.mat", {"Ts": cells})
    assert open_recording(tmp_path / "f.mat").pulse_std == pytest.approx(std, rel=0.2)


def test_a_pulse_narrower_than_a_bin_stays_so(tmp_path):
    assert 0.25 < opened(tmp_path, first_photons(200, 0.2, [even(0.1)], std=0.1)).pulse_std < 0.45


def test_a_timers_ripple_is_no_pulse(tmp_path):
    rates = cube(SCENE, 2000, 20000, 256, 4.0).numpy() * (1 + 0.1 * (np.arange(256) % 2))
    assert opened(tmp_path, np.random.default_rng(0).poisson(rates / 20)).pulse_std == pytest.approx(
        4, rel=0.3
    )


def test_sun_gives_the_scene_from_the_path_alone(tmp_path):
    np.save(tmp_path / "f.npy", first_photons(1000, 0.2, [even(2.5)]))
    metrics = o3dsp(
        "run", tmp_path / "out", "data=recording", f"data.path={tmp_path / 'f.npy'}", "maps=1", *QUIET
    )
    assert gross(np.load(tmp_path / "out" / "result.npz")["tof"][-1], SCENE, 2) < 0.02
    assert not any(note.startswith("warning") for note in metrics["notes"])


@pytest.mark.parametrize(
    ("returns", "setting", "text"),
    [
        (0.2, "sensor.pulse_std=25", "the photons show a pulse width of"),
        (0.2, "sensor.bin_seconds=8", "8 ps is 8e-12"),
        (0.0, "sensor.pulse_std=2", "show no pulse"),
        (0.0, "seed=0", "show no pulse"),
        (0.2, "data.channel=1", "data.channel does not apply"),
        (0.2, "data.pixel_order=columns", "data.pixel_order does not apply"),
    ],
)
def test_what_looks_wrong_is_warned_of(tmp_path, returns, setting, text):
    np.save(tmp_path / "f.npy", first_photons(200, returns, [even(0.2)]))
    metrics = o3dsp(
        "run",
        tmp_path / "out",
        "data=recording",
        f"data.path={tmp_path / 'f.npy'}",
        setting,
        "maps=1",
        *QUIET,
    )
    assert any(note.startswith("warning") and text in note for note in metrics["notes"]), metrics["notes"]
    if not returns:
        assert (np.load(tmp_path / "out" / "result.npz")["presence"] > 0.5).mean() < 0.01


def test_withheld_photons_overrule_a_wrong_guess_at_the_axes(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "evenest_axis", lambda block: 0)
    cubes = cube(np.broadcast_to(20 + SCENE[:3, 6:9] / 9, (90, 3, 3)), 60, 20, 64).numpy()
    assert opened(tmp_path, cubes).histogram_count == 90
    with pytest.raises(InputError, match="data.axes=THW or data.axes=WHT"):
        opened(tmp_path, cube(np.random.default_rng(0).uniform(5, 35, (50, 45)), 60, 20, 40, 0.6).numpy())


@pytest.mark.parametrize("stored", ["sparse.mat", "dense.npy"])
def test_bins_that_number_a_square_are_not_taken_for_the_pixels(tmp_path, stored):
    row, column = np.mgrid[:30, :40]
    tof = np.where(np.hypot(row - 12, column - 25) < 9, 80.0, 190.0)
    grey = 1 + 0.8 * np.sin(column / 2.5) * np.cos(row / 3)
    rates = grey[..., None] * (0.2 + 2 * np.exp(-0.5 * ((np.arange(256) - tof[..., None]) / 2) ** 2))
    counts = np.random.default_rng(0).poisson(rates)
    if stored.endswith("mat"):
        io.savemat(
            tmp_path / stored, {"spad": sparse.csc_array(counts.swapaxes(0, 1).reshape(-1, 256) * 1.0)}
        )
    else:
        np.save(tmp_path / stored, counts.reshape(-1, 256))
    with open_recording(tmp_path / stored) as recording:
        np.testing.assert_array_equal(next(iter(recording.histograms())), counts)
