import importlib.util

import numpy as np
import pytest
import torch
from scipy import ndimage, stats

from o3dsp_torch import O3DSP, O3DSPState, PooledHistogram, Pulse
from o3dsp_torch.filters.neighbourhood import NEIGHBOURHOODS, blur, gather, gaussian_taps
from o3dsp_torch.simulation.scenes import MovingRectangles
from o3dsp_torch.simulation.simulator import Simulation, quantise

from helpers import PERIOD, STD, frame_near, gross, photons, random_state, shared, step_scene

SKEWED = Pulse(
    torch.tensor([0.6, 0.3, 0.1]), torch.tensor([0.0, 15.0, 120.0]), torch.tensor([8.0, 20.0, 10.0])
)
each_backend = pytest.mark.parametrize("backend", ["torch", "fused"])


@each_backend
@pytest.mark.parametrize(("pulse", "size", "newcomer"), [(Pulse.gaussian(STD), 5, 0.0), (SKEWED, 13, 0.05)])
def test_the_posterior_matches_quadrature_in_every_pixel(backend, pulse, size, newcomer):
    stay, walk, rate, border = 0.7, 30.0, 0.2, 0.1
    layer = O3DSP(
        PERIOD, pulse=pulse, stay_prob=stay, walk_variance=walk, signal_rate=rate, signal_smoothing=0,
        neighbourhood=size, newcomer_prob=newcomer, border_weight=border, backend=backend,
    )  # fmt: skip
    state = random_state(5, 6, dtype=torch.float64)
    frame = frame_near(state)
    after, score = layer(frame, state), layer.log_likelihood(frame, state)

    mean, variance, prob = (field.numpy() for field in state)
    grid = np.arange(-3 * PERIOD, 4 * PERIOD, 0.5)

    def belief(centre, spread):
        return stats.norm.pdf(grid, centre, np.sqrt(spread + walk))

    for i, j in np.ndindex(5, 6):
        near = [(np.clip(i + a, 0, 4), np.clip(j + b, 0, 5)) for a, b in NEIGHBOURHOODS[size][1:]]
        prior = stay * belief(mean[i, j], variance[i, j]) + (1 - stay) * np.mean(
            [belief(mean[p], variance[p]) for p in near], 0
        )
        prior = (1 - newcomer) * prior + newcomer * belief(mean.mean(), mean.var() + variance.mean())
        edge = border * (i in (0, 4) or j in (0, 5))
        posterior, verdict, log_evidence = prior, prob[i, j], 0.0
        if not frame[i, j].isnan():
            returns = (prior + edge * belief(mean[i, j], (PERIOD / 6) ** 2)) / (1 + edge)
            shape = sum(
                w * stats.norm.pdf(frame[i, j].item() - grid, o, s)
                for w, o, s in zip(*pulse.table(1)[..., 0, 0].numpy(), strict=True)
            )
            signal = prob[i, j] * returns * shape
            posterior = signal + (1 - prob[i, j]) / PERIOD * prior
            verdict, log_evidence = signal.sum() / posterior.sum(), np.log(0.5 * posterior.sum())
        centre = np.average(grid, weights=posterior)
        expected = (
            centre,
            np.average((grid - centre) ** 2, weights=posterior),
            prob[i, j] + rate * (verdict - prob[i, j]),
        )
        np.testing.assert_allclose([field[i, j] for field in after], expected, rtol=2e-6)
        np.testing.assert_allclose(score[i, j], log_evidence, atol=2e-6)


@each_backend
def test_matches_an_independent_step_away_from_the_border(backend):
    spec = importlib.util.spec_from_file_location("paper_step", shared("../yardstick/paper_step.py"))
    spec.loader.exec_module(other := importlib.util.module_from_spec(spec))
    settings = {
        "period": PERIOD,
        "pulse_std": STD,
        "walk_variance": 10.0,
        "stay_prob": 0.6,
        "signal_rate": 0.1,
        "signal_smoothing": 0.5,
    }
    state = random_state(15, 17, dtype=torch.float64)
    frame = frame_near(state)
    expected = other.paper_step(*(field.numpy() for field in state), frame.numpy(), **settings)
    for ours, theirs in zip(O3DSP(**settings, backend=backend)(frame, state), expected, strict=True):
        np.testing.assert_allclose(ours[3:-3, 3:-3], theirs[3:-3, 3:-3], rtol=1e-10)


@pytest.mark.parametrize("size", NEIGHBOURHOODS)
def test_the_gather_is_a_one_hot_convolution(size):
    image, kernels = torch.rand(6, 7, dtype=torch.float64), torch.zeros(size, 1, 5, 5, dtype=torch.float64)
    for channel, (row, column) in enumerate(NEIGHBOURHOODS[size]):
        kernels[channel, 0, row + 2, column + 2] = 1
    padded = torch.nn.functional.pad(image[None], (2, 2, 2, 2), mode="replicate")
    assert torch.equal(gather(image, NEIGHBOURHOODS[size]), torch.nn.functional.conv2d(padded, kernels))
    assert len(set(NEIGHBOURHOODS[size])) == size


@pytest.mark.parametrize("std", [0.0, 0.5, 3.0])
def test_the_blur_is_scipys(std):
    image = torch.rand(6, 9, dtype=torch.float64)
    np.testing.assert_allclose(
        blur(image, gaussian_taps(std)), ndimage.gaussian_filter(image.numpy(), std, mode="nearest")
    )


@each_backend
def test_float32_keeps_a_narrow_variance_far_down_a_long_gate(backend):
    layer = O3DSP(200_000.0, 5.0, backend=backend, border_weight=0)
    state = O3DSPState(190_000 + torch.rand(4, 9), torch.full((4, 9), 2.0), torch.full((4, 9), 0.7))
    frame = state.mean + 5 * torch.randn(4, 9)
    exact = layer(frame.double(), O3DSPState(*(field.double() for field in state)))
    torch.testing.assert_close(layer(frame, state).variance.double(), exact.variance, rtol=2e-3, atol=0)


@each_backend
def test_stay_prob_one_makes_pixels_independent(backend):
    layer = O3DSP(PERIOD, STD, stay_prob=1, signal_smoothing=0, backend=backend)
    frames = photons(step_scene(4, 5), 40)
    alone = layer.advance(frames.permute(1, 2, 0)[..., None, None])
    torch.testing.assert_close([field[..., 0, 0] for field in alone], list(layer.advance(frames)))


@each_backend
@pytest.mark.parametrize("stuck", [0.0, 1.0])
def test_w_bar_leaves_zero_and_one(backend, stuck):
    layer, tof = O3DSP(PERIOD, STD, signal_rate=0.1, backend=backend), torch.full((4, 4), 900.0)
    state = layer.advance(
        photons(tof, 150, detect=1, signal=0.5), O3DSPState(tof, tof / 9, torch.full_like(tof, stuck))
    )
    assert 0.35 < state.signal_prob.mean() < 0.65


def test_a_dead_pixel_is_filled_from_its_neighbours():
    frames = photons(np.full((9, 9), 700), 300)
    frames[:, 4, 4] = torch.nan
    estimate = O3DSP(PERIOD, STD).scan(frames)[0]
    assert abs(estimate.tof[0, 4, 4] - 700) < STD
    assert estimate.std[0, 4, 4] < 2 * STD


@pytest.mark.parametrize("settings", [{}, {"stay_prob": 0.5, "walk_variance": 100, "signal_rate": 0.1}])
def test_the_border_lets_an_object_in_and_stays_clean(settings):
    simulation = Simulation(MovingRectangles(), Pulse.gaussian(STD), 1900)
    frames, truth = simulation.frames()[1400:], simulation.truth(1900).tof
    found, closed = (
        O3DSP(PERIOD, STD, **settings, **more).scan(frames)[0].tof[0] for more in ({}, {"border_weight": 0})
    )
    assert gross(found[truth == 1150], 1150) < 0.4 < 0.9 < gross(closed[truth == 1150], 1150)
    assert gross(found[:3], truth[:3]) < 0.1


def test_the_newcomer_component_finds_an_object_that_appears_in_the_middle():
    before = np.where(np.arange(24) < 6, 600.0, 1900.0) + np.zeros((24, 1))
    after = before.copy()
    after[8:17, 11:20] = 1200
    frames = torch.cat([photons(before, 150, signal=0.8), photons(after, 150, signal=0.8, seed=1)])
    missed = [
        gross(O3DSP(PERIOD, STD, newcomer_prob=prob).scan(frames)[0].tof[0, 10:15, 13:18], 1200)
        for prob in (0, 0.002)
    ]
    assert missed[0] > 0.9
    assert missed[1] < 0.5


@each_backend
def test_a_pulse_per_pixel_equals_one_layer_per_pixel(backend):
    options = {"stay_prob": 1, "signal_smoothing": 0, "walk_variance": 9.0, "backend": backend}
    pulse = Pulse(0.2 + torch.rand(2, 3, 11), 30 * torch.randn(2, 3, 11), 5 + 20 * torch.rand(2, 3, 11))
    state = random_state(3, 11, dtype=torch.float64)
    frame = frame_near(state)
    together = O3DSP(PERIOD, pulse=pulse, **options)(frame, state)
    for i, j in [(0, 0), (1, 7), (2, 10)]:
        own = Pulse(pulse.weights[:, i, j], pulse.offsets[:, i, j], pulse.stds[:, i, j])
        alone = O3DSP(PERIOD, pulse=own, **options | {"backend": "torch"})(frame, state)
        torch.testing.assert_close(
            [field[i, j] for field in together], [field[i, j] for field in alone], rtol=1e-5, atol=0
        )
    with pytest.raises(ValueError, match=r"\(3, 11\) pixels, got \(11, 3\)"):
        O3DSP(PERIOD, pulse=pulse)(frame.T)


def test_dither_resolves_ranges_inside_a_coarse_bin():
    truth, width = np.linspace(1000, 1100, 100)[None], 100.0
    frames = photons(truth, 600, signal=0.9, pulse=Pulse.gaussian(5.0)).numpy()

    def error(dither, rng):
        layer = O3DSP(PERIOD, 5.0, stay_prob=1, walk_variance=0, dither=dither)
        return np.median(
            abs(layer.scan(torch.from_numpy(quantise(frames, width, PERIOD, rng)))[0].tof.numpy() - truth)
        )

    dithered = error(width, np.random.default_rng(0))
    assert dithered < 1.5
    assert min(error(0, None), error(0, np.random.default_rng(0))) > 5 * dithered


def test_cross_correlation_gives_a_faster_start():
    frames = photons(np.full((1, 500), 300), 40, signal=0.4)
    layer = O3DSP(PERIOD, STD, stay_prob=1, signal_smoothing=0)
    warm = layer.state_from(
        PooledHistogram(PERIOD, STD).estimate(PooledHistogram(PERIOD, STD).advance(frames[:30]))
    )
    assert gross(layer.advance(frames[30:], warm).mean, 300) < 0.3 * gross(layer.advance(frames).mean, 300)


@pytest.mark.parametrize(
    "bad",
    [
        {"stay_prob": 1.5},
        {"walk_variance": -1},
        {"signal_rate": "fast"},
        {"neighbourhood": 4},
        {"dither": -1},
        {"signal_smoothing": -1},
    ],
)
def test_impossible_parameters(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must .* got"):
        O3DSP(PERIOD, STD, **bad)
