"""Builders that several test files share."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from o3dsp_torch import O3DSP, O3DSPState, PooledHistogram, Pulse, PyramidFilter, SurfaceTracker
from o3dsp_torch.cli.main import main
from o3dsp_torch.simulation.conditions import Conditions
from o3dsp_torch.simulation.simulator import PhotonSampler, Simulation, Truth

PERIOD, STD = 2500.0, 14.0
ROOT = Path(__file__).resolve().parent.parent
FILTERS = [O3DSP, SurfaceTracker, PooledHistogram, PyramidFilter]
QUIET = [
    "outputs.figure=false",
    "outputs.animation=false",
    "outputs.tensorboard=false",
    "outputs.report=false",
]


def shared(name):
    path = Path(os.environ.get("O3DSP_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"the public recording {name} is not here; see docs/development.md")
    return path


def photons(tof, count, *, detect=0.5, signal=0.6, pulse=None, period=PERIOD, seed=0):
    """(count, H, W) frames of a scene whose fields broadcast to that shape."""
    truth = Truth(np.asarray(tof, np.float32), np.asarray(detect), np.asarray(signal))
    sample = PhotonSampler(period, pulse or Pulse.gaussian(STD), seed)
    return torch.from_numpy(sample(truth, (count, *truth.tof.shape[-2:])))


def step_scene(height=12, width=14):
    """A near block before a sloping wall."""
    tof = np.broadcast_to(1700 + 3.0 * np.arange(width), (height, width)).copy()
    tof[height // 4 : height - height // 4, : width // 2] = 800
    return tof


def random_state(*shape, dtype=torch.float32):
    return O3DSPState(
        PERIOD * torch.rand(shape, dtype=dtype),
        10 ** (1 + 4 * torch.rand(shape, dtype=dtype)),
        0.05 + 0.9 * torch.rand(shape, dtype=dtype),
    )


def frame_near(state):
    """A mix of returns, background and empty pixels."""
    kind = torch.rand_like(state.mean)
    returns = (state.mean + 2 * STD * torch.randn_like(kind)).clamp(0, PERIOD - 1)
    return torch.where(
        kind < 0.5, returns, torch.where(kind < 0.75, PERIOD * torch.rand_like(kind), torch.nan)
    )


def assert_same(first, second):
    torch.testing.assert_close(tuple(first), tuple(second), rtol=0, atol=0, equal_nan=True)


def assert_near(first, second):
    torch.testing.assert_close(tuple(first), tuple(second), rtol=1e-4, atol=1e-5)


def gross(tof, truth, std=STD):
    return float((np.abs(np.asarray(tof) - np.asarray(truth)) > 3 * std).mean())


def o3dsp(verb, out, *arguments):
    """Run a verb in this process; its metrics, if it writes any."""
    assert main([verb, *map(str, arguments), f"out={out}"]) == 0
    return json.loads((out / "metrics.json").read_text("utf-8")) if (out / "metrics.json").exists() else None


def command(*arguments):
    return [sys.executable, "-m", "o3dsp_torch", *map(str, arguments)]


def python(code, **options):
    """Run `code` in a fresh interpreter; what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def raw_dump(frames, header_words=32):
    """Frames of whole bins as the Princeton Lightwave layout stores them."""
    codes = np.nan_to_num(np.floor(np.asarray(frames)) + 4).astype("<u2").reshape(len(frames), -1)
    return np.pad(codes, ((0, 0), (header_words, 0)), constant_values=77).tobytes()


class OnlyOnTheDevice(TorchDispatchMode):
    """For tensors that have no values to read. Refuses what else would stall a GPU, or fail on Apple's."""

    def __init__(self, device="meta"):
        super().__init__()
        self.device, self.operators = device, set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        if operator is not torch.ops.prim.device.default:
            self.operators.add(operator)
            for tensor in tree_leaves((args, result)):
                if isinstance(tensor, torch.Tensor):
                    assert tensor.device.type == self.device and tensor.dtype != torch.float64, operator
        return result


class Still:
    """A scene from its ranges and its photons a frame."""

    motion = 0.0

    def __init__(self, tof, returns, ambient, period):
        self.shape, self.period = np.shape(tof), period
        self._truth = Truth.from_light(np.asarray(tof, np.float32), np.float32(returns), ambient)

    def render(self, frames):
        return self._truth


def real_photons(tof, returns, ambient, count, period=200.0, seed=0, **conditions):
    """Frames of a still scene under these `Conditions`, in pulse widths."""
    scene = Still(tof, returns, ambient, period)
    return Simulation(scene, Pulse.gaussian(1.0), count, seed, conditions=Conditions(**conditions)).frames()


def cube(tof, returns, ambient, bins=128, std=1.5, seed=0):
    """Counts (..., H, W, bins) of Gaussian peaks, in bins. `ambient` photons are spread over all bins."""
    mass = np.diff(special.ndtr((np.arange(bins + 1) - np.asarray(tof, float)[..., None]) / std))
    rates = np.asarray(returns)[..., None] * mass + np.asarray(ambient)[..., None] / bins
    return torch.from_numpy(np.random.default_rng(seed).poisson(rates).astype(np.float32))


def falls_short(reason, *values):
    """A case that the shipped weights miss. It fails once they pass it, so that the mark cannot go stale."""
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason, strict=True))
