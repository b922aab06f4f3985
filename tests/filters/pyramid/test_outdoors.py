"""The pyramid on a sensor as it really is."""

import numpy as np
import pytest
import torch
from scipy import stats

from o3dsp_torch import Pulse, PyramidFilter

from helpers import cube, gross, real_photons, step_scene

PERIOD = 200.0
ROOM = step_scene(20, 24) / 12.5
SKY = np.where(np.arange(20)[:, None] < 5, np.inf, ROOM)


@pytest.fixture
def watched():
    def maps(frames, **told):
        layer = PyramidFilter(PERIOD, 1.0, **told)
        state = layer.advance(frames)
        return layer.estimate(state), layer.extra_maps(state)

    return maps


def wrong(estimate, truth):
    found = np.where(estimate.presence > 0.5, estimate.tof, np.inf)
    with np.errstate(invalid="ignore"):
        return 1 - np.mean((abs(found - truth) < 3) | (found == truth))


@pytest.mark.parametrize(
    "conditions",
    [
        {"sun": 2.5, "sun_gradient": 1.0},
        {"sun": 0.5, "sun_swing": 1.2, "sun_frames": 1100.0},
        {"fog": 0.8, "fog_scale": 12.0, "fog_gradient": -1.5},
        {"fog": 0.8, "fog_scale": 12.0, "fog_growth": 0.0005},
        {"fog": 0.5, "fog_shape": 8.0, "fog_scale": 6.0},
    ],
    ids=["sun", "clouds", "fog", "thickening", "smoke"],
)
def test_sees_a_scene_and_its_sky_through(watched, conditions):
    frames = real_photons(SKY, 0.15, 0.02, 1200, pulses_per_frame=1, **conditions)
    assert wrong(watched(frames)[0], SKY) < 0.01


@pytest.mark.parametrize("tof", [3.0, 14.0, 100.0, 197.0])
def test_a_flat_wall_is_never_background(watched, tof):
    frames = real_photons(np.full((12, 12), tof), 0.1, 0.1, 6000, fog=0.2, fog_scale=15.0)
    estimate = watched(frames)[0]
    assert wrong(estimate, tof) == 0
    assert abs(estimate.tof.mean() - tof) < 0.15


def test_the_predictive_density_follows_the_background():
    frames = real_photons(np.full((12, 12), np.inf), 0, 0, 600, fog=0.6, fog_scale=20.0).double()
    layer = PyramidFilter(PERIOD, 1.0)
    state, last = layer.advance(frames[:-10]), frames[-10:]
    ours = sum(layer.log_likelihood(frame, state).sum() for frame in last) / last.isfinite().sum()
    assert stats.gamma(2, scale=20).logpdf(last[last.isfinite()]).mean() - 0.1 < ours > 0.5 - np.log(PERIOD)


@pytest.mark.parametrize("per_pixel", [False, True])
def test_told_of_its_glass_it_sees_past_it_and_still_sees_what_touches_it(watched, per_pixel):
    rates = 0.3 * np.diff(stats.norm(8).cdf(np.linspace(0, PERIOD, 301))) + 0.05 / 300
    truth, returns = SKY.copy(), np.full(SKY.shape, 0.05)
    truth[12:18, 16:22], returns[12:18, 16:22] = 9, 0.8
    frames = real_photons(truth, returns, 0.05, 1000, glass=0.3, glass_tof=8.0)
    clutter = np.broadcast_to(rates, (20, 24, 300)) if per_pixel else rates
    assert wrong(watched(frames, clutter=clutter)[0], truth) < 0.01
    assert wrong(watched(frames)[0], truth) > 0.8


@pytest.mark.parametrize(("photons", "pulses"), [(0.5, 1), (3.0, 1), (0.4, 6)])
def test_range_walk_is_corrected_when_told(watched, photons, pulses):
    frames = real_photons(ROOM, photons * pulses, 0.1, 1500, pulses_per_frame=pulses)
    (told, extras), untold = watched(frames, pulses_per_frame=pulses), watched(frames)[0]
    assert np.median(untold.tof.numpy() - ROOM) < -0.2 * photons
    assert abs(np.median(told.tof.numpy() - ROOM)) < 0.04
    assert np.mean(abs(told.tof.numpy() - ROOM) < 1.96 * told.std.numpy()) > 0.88
    assert extras["reflectivity"].median() == pytest.approx(photons * pulses, rel=0.1)


def test_finds_a_surface_that_returns_one_photon_in_two_hundred(watched):
    for truth in (ROOM, np.full(ROOM.shape, np.inf)):
        assert wrong(watched(real_photons(truth, 0.0025, 0.5, 12_000))[0], truth) < 0.03


def test_a_still_scene_needs_no_motion_and_neither_does_a_moving_one(watched):
    frames = real_photons(ROOM, 0.01, 0.03, 1500)
    errors = [
        np.abs(watched(frames, motion=motion)[0].tof.numpy() - ROOM).clip(0, 3).mean()
        for motion in ("auto", 0, 0.1)
    ]
    assert errors[0] < 1.2 * errors[1] < 0.7 * errors[2]
    creeping = torch.cat([real_photons(ROOM - 0.01 * k, 0.2, 0.1, 10, seed=k) for k in range(300)])
    lag = np.median(watched(creeping)[0].tof.numpy() - (ROOM - 2.99))
    assert abs(lag) < 0.15  # a filter that never forgot would trail by 1.5


@pytest.mark.xfail(reason="a lit pixel beside the dazzled ones stays unknown", strict=True)
def test_tells_nothing_there_from_no_evidence(watched):
    frames = real_photons(np.full((12, 30), np.inf), 0, 0.3, 800)
    frames[:, :, :5] = torch.nan  # dead
    frames[-120:, :, 5:10] = torch.nan  # masked of late
    frames[:, :, 10:15] = real_photons(np.full((12, 5), np.inf), 0, 0, 800, sun=12.0, pulses_per_frame=1)
    frames[:, :, 20:] = torch.where(torch.rand(800, 12, 10) < 0.3, frames[:, :, 20:], torch.nan)
    frames[:, 6, 25] = PERIOD * torch.rand(800)  # hot
    estimate, extras = watched(frames)
    assert estimate.presence.max() < 0.5
    assert extras["absence"][:, :15].max() < 0.2
    assert extras["absence"][6, 25] < 0.2
    assert extras["absence"][:, 17:23].min() > 0.7
    assert watched(frames[:10])[1]["absence"].max() < 0.1
    assert watched(real_photons(ROOM, 0.1, 0.1, 400))[1]["absence"].max() < 0.05


@pytest.mark.parametrize("gap", [7.5, 40.0])
def test_the_nearest_surface_need_not_be_the_strongest(gap):
    layer = PyramidFilter(PERIOD, 1.0)
    state = layer.advance(
        real_photons(np.full((14, 14), 90.0), 0.2, 0.1, 800, screen=0.05, screen_tof=90 - gap)
    )
    nearest = layer.nearest(state)
    assert gross(layer.estimate(state).tof, 90, 1) == gross(nearest.tof, 90 - gap, 1) == 0
    assert nearest.presence.min() > 0.5
    assert ((nearest.tof - 90 + gap).abs() < 1.96 * nearest.std).float().mean() > 0.88
    alone = layer.advance(real_photons(ROOM, 0.2, 0.1, 800))
    assert gross(layer.nearest(alone).tof, ROOM, 1) < 0.01


def test_the_second_surfaces_presence_is_calibrated(watched):
    beliefs, truths = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        screen = 0.1 * np.exp(rng.uniform(np.log(0.15), 0)) * (seed % 3 == 0)
        frames = real_photons(
            ROOM, 0.1, rng.uniform(0.05, 1), rng.integers(40, 250), seed=seed, screen=screen, screen_tof=30.0
        )
        first, extras = watched(frames)
        tof = extras["second_tof"].numpy()
        is_other = abs(tof - first.tof.numpy()) > 3
        truths.append(is_other & ((abs(tof - ROOM) < 3) | ((abs(tof - 30) < 3) & (screen > 0))))
        beliefs.append(extras["second_presence"].numpy())
    beliefs, truths = np.ravel(beliefs), np.ravel(truths)
    assert (beliefs > 0.9).sum() > 500
    assert truths[beliefs > 0.9].mean() > 0.9
    assert truths[beliefs < 0.1].mean() < 0.1
    assert abs(beliefs.mean() - truths.mean()) < 0.06


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"motion": "fast"}, "'auto' or a number"),
        ({"pulses_per_frame": 0}, "pulses_per_frame"),
        ({"clutter": np.ones((3, 50))}, r"\(bins,\) or \(H, W, bins\)"),
        ({"clutter": [0.1, np.nan]}, "finite"),
        ({"clutter": np.ones((3, 3, 50))}, r"clutter is for frames of \(3, 3\)"),
        ({"clutter": np.ones((3, 3, 50)), "pulse": Pulse.gaussian(1.0, torch.zeros(4, 4))}, "the pulse for"),
    ],
)
def test_what_it_is_told_is_checked(keywords, text):
    with pytest.raises(ValueError, match=text):
        PyramidFilter(PERIOD, **{"pulse": Pulse.gaussian(1.0), **keywords})(torch.zeros(4, 4))


@pytest.mark.parametrize("on_a_wall", [False, True])
def test_glare_is_doubtful_but_the_wall_that_holds_a_sign_is_not(on_a_wall):
    rng, (row, column) = np.random.default_rng(0), np.mgrid[:28, :28]
    scene = np.where(row < 7, np.inf, 30.0 if on_a_wall else 90.0)
    squared = (row - 15.5) ** 2 + (column - 9.5) ** 2
    sign, shape = squared < 1, (900, 28, 28)
    spread = np.where(sign, 4.0, 0 if on_a_wall else 1.5 / (3 + squared))
    frames = np.where(rng.random(shape) < 0.08, 128 * rng.random(shape), np.inf)
    for rate, tof in ((0.06, scene), (spread, 30.0)):
        frames = np.where(
            rng.poisson(rate, shape) > 0, np.minimum(frames, tof + rng.standard_normal(shape)), frames
        )
    layer = PyramidFilter(128.0, 1.0)
    maps = layer.all_maps(layer.advance(torch.from_numpy(frames).float()))
    for prefix in ("", "nearest_"):
        found = np.where(maps[f"{prefix}presence"] > 0.5, maps[f"{prefix}tof"], np.inf)
        right = np.isclose(found, np.where(sign, 30, scene), atol=3)
        assert right[sign].all() and right.mean() > 0.97


def test_a_weak_peak_on_a_high_floor_does_not_spread_into_the_sky():
    peaks = stats.norm.pdf(np.arange(200) + 0.5, np.nan_to_num(SKY, posinf=-99)[..., None], 1.0)
    counts = torch.from_numpy(np.random.default_rng(0).poisson(35 + 100 * peaks)).float()
    layer = PyramidFilter(PERIOD, 1.0, 0)
    assert wrong(layer.estimate(layer.forward_counts(counts)), SKY) < 0.02


@pytest.mark.xfail(reason="it fills the black pixels in as a sure surface", strict=True)
def test_a_black_patch_lies_on_the_dimmer_surface_and_is_unknown_to_a_robot():
    tof, returns = np.full((16, 16), 150.0), np.full((16, 16), 0.03)
    tof[:, :7], returns[:, :7], returns[5:11, 7] = 60, 0.3, 0
    layer = PyramidFilter(PERIOD, 1.0, 0)
    state = layer.advance(real_photons(tof, returns, 0.1, 1500))
    assert gross(layer.estimate(state).tof, tof, 1.0) < 0.01
    nearest = layer.nearest(state)
    assert (nearest.presence[returns > 0] > 0.5).all()
    assert (nearest.presence[returns == 0] > 0.5).float().mean() < 0.4


@pytest.mark.xfail(reason="std grows by only a third", strict=True)
def test_an_untold_tail_widens_std_to_cover_its_bias(watched):
    frames = real_photons(ROOM, 0.3, 0.02, 3000)
    late = frames + torch.empty_like(frames).exponential_(1 / 3) * (torch.rand_like(frames) < 0.2)
    clean, tailed = (watched(x)[0] for x in (frames, late))
    assert tailed.std.median() > 2 * clean.std.median()
    assert np.mean(abs(tailed.tof.numpy() - ROOM) < 1.96 * tailed.std.numpy()) > 0.9


def two_bright_peaks(period):
    first, gap = np.meshgrid([1.5, 3, 6, period - 13.0], np.arange(4, 11.6, 0.5))
    times = np.arange(period) + 0.5
    peaks = sum(stats.norm.pdf(times, x.reshape(-1, 1, 1, 1), 1.0) for x in (first, first + gap))
    counts = np.random.default_rng(0).poisson(100 + 25_000 * np.tile(peaks, (1, 3, 3, 1)))
    layer = PyramidFilter(float(period), 1.0, 0)
    return layer.all_maps(layer.forward_counts(torch.from_numpy(counts).float()))


@pytest.mark.parametrize("period", [24, 30, 60, 200])
def test_two_bright_peaks_are_never_free_space_wherever_they_lie(period):
    assert two_bright_peaks(period)["absence"].max() < 0.1


@pytest.mark.parametrize("period", [24, 30, 60, 200])
def test_two_bright_peaks_are_found_wherever_they_lie(period):
    assert (two_bright_peaks(period)["presence"] > 0.5).float().mean() > 0.98


@pytest.mark.parametrize(
    ("period", "conditions"),
    [
        (40.0, {"sun": 3.0, "pulses_per_frame": 1}),
        (120.0, {"sun": 8.0, "pulses_per_frame": 1}),
        (200.0, {"fog": 0.6, "fog_shape": 1.0, "fog_scale": 12.0}),
    ],
    ids=["sun", "fierce sun", "water"],
)
def test_the_start_of_a_steep_decay_is_no_surface_but_an_obstacle_there_is(period, conditions):
    tof = np.full((16, 16), np.inf)
    tof[:, :5] = 4.0
    layer = PyramidFilter(period, 1.0)
    near = layer.nearest(layer.advance(real_photons(tof, 0.7, 0, 2000, period, **conditions)))
    empty = layer.scan(real_photons(tof + np.inf, 0, 0, 2000, period, **conditions), every=250)[0]
    assert (empty.presence > 0.5).float().mean() < 0.01
    assert (near.presence[:, 7:] > 0.5).float().mean() < 0.01
    assert ((near.presence[:, :5] > 0.5) & (abs(near.tof[:, :5] - 4) < 1.5)).float().mean() > 0.9


def test_fog_that_could_hide_the_scenes_surfaces_is_not_free_space(watched):
    def free(**conditions):
        return (
            (watched(real_photons(SKY, 0.02, 0.05, 3000, **conditions))[1]["absence"][:4] > 0.5)
            .float()
            .mean()
        )

    assert free() > 0.9
    assert free(fog=1.0, fog_scale=10.0) < 0.05


def test_an_obstacle_that_has_just_left_is_not_the_nearest_surface():
    layer = PyramidFilter(PERIOD, 1.0)
    state = layer.advance(real_photons(np.full((12, 12), 40.0), 0.2, 0.3, 300))
    state = layer.advance(real_photons(np.full((12, 12), 150.0), 0.2, 0.3, 40, seed=1), state)
    assert gross(layer.nearest(state).tof, 150, 1.0) < 0.05


@pytest.mark.parametrize("start", [100, 29_800])
def test_a_steep_scene_that_fills_little_of_a_very_long_period_is_found(start):
    tof = start + 9.0 * np.arange(8) + 4 * np.arange(8)[:, None]
    layer = PyramidFilter(30_000.0, 1.0)
    assert wrong(layer.estimate(layer.forward_counts(cube(tof, 30, 0, 30_000, 1.0))), tof) == 0
