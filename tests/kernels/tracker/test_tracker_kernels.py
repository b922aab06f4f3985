import pytest
import torch

from o3dsp_torch import Pulse, SurfaceTracker
from o3dsp_torch.filters.tracker import readout
from o3dsp_torch.filters.tracker.evidence import Evidence
from o3dsp_torch.filters.tracker.traits import TRAITS, Position
from o3dsp_torch.kernels import tiling
from o3dsp_torch.kernels.tracker import dense, voices
from o3dsp_torch.simulation.conditions import Conditions
from o3dsp_torch.simulation.random_scenes import RandomScenes
from o3dsp_torch.simulation.simulator import Simulation

from helpers import PERIOD, STD, assert_same, cube, photons, step_scene


@pytest.mark.parametrize(
    ("seed", "shape"), list(enumerate([(1, 1), (1, 9), (10, 1), (3, 8), (17, 23), (20, 16)]))
)
def test_frames_histograms_and_the_read_out_match_torch(seed, shape):
    scene, pulse = (
        RandomScenes(shape, frames=40, period=(50, 300))(seed),
        Pulse.gaussian(1.0, 3 * torch.randn(shape)),
    )
    conditions = Conditions(seed % 3 or None, fog=0.1, fog_scale=9.0, glass=0.1 * (seed % 2), glass_tof=12.0)
    simulation = Simulation(scene, pulse, 43, seed, conditions=conditions)
    motion = scene.motion if seed < 2 else "auto"
    fused, plain = (
        SurfaceTracker(scene.period, motion=motion, pulse=pulse, backend=name, **simulation.calibration())
        for name in ("fused", "torch")
    )
    frames = simulation.frames().double()
    state = fused.advance(frames)
    torch.testing.assert_close(state, plain.advance(frames))
    torch.testing.assert_close(fused.candidates(state), plain.candidates(state))
    # Whole counts would make peaks of equal height, among which either backend may pick.
    counts = next(simulation.histograms(90 + 40 * seed, 200)).double()
    counts = counts * (1 + 0.1 * torch.rand_like(counts))
    torch.testing.assert_close(
        fused.forward_counts(counts, state), plain.forward_counts(counts, state), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_sequences_at_different_frames_of_their_rounds(backend):
    tracker, frames = SurfaceTracker(PERIOD, STD, backend=backend), photons(step_scene(6, 7), 30)
    state = tracker.reset(
        tracker.advance(frames[:11].expand(2, -1, -1, -1)), torch.tensor([False, True])[:, None, None]
    )
    both = tracker.settled(tracker.advance(frames[11:].expand(2, -1, -1, -1), state))
    for k, start in enumerate((0, 11)):
        torch.testing.assert_close(
            [field[k] for field in both], list(tracker.settled(tracker.advance(frames[start:])))
        )


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(tiling, "_WORTH_A_THREAD", 100)
    tracker, frames, results = SurfaceTracker(PERIOD, STD), photons(step_scene(140, 19), 45), []
    counts = cube(step_scene(140, 19) / PERIOD * 128, 5, 20)
    for threads in (1, 2):
        torch.set_num_threads(threads)
        state = tracker.forward_counts(counts, tracker.advance(frames))
        results.append((*state, *tracker.estimate(state)))
    assert_same(*results)


def test_the_fused_operators_have_the_gradients_of_the_plain_ones():
    shape, network = (3, 2, 8, 16), readout.Readout()
    evidence = Evidence(
        torch.rand(TRAITS, *shape), 4 * torch.rand(len(Position._fields), *shape), torch.rand(2, *shape[1:])
    )
    plain, fused = (
        torch.autograd.grad(
            sum(x.square().mean() for x in network(evidence, operators)), list(network.parameters())
        )
        for operators in (
            readout.PLAIN_OPERATORS,
            readout.Operators(voices.listener(evidence), dense.hidden_layer),
        )
    )
    torch.testing.assert_close(fused, plain, rtol=1e-3, atol=1e-4)
