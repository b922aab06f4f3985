"""The pyramid's fused stages against the plain ones, with every option and awkward sizes."""

import threading

import numpy as np
import pytest
import torch

from o3dsp_torch import Pulse, PyramidFilter
from o3dsp_torch.filters.pyramid.fused import space
from o3dsp_torch.filters.pyramid.fused.agreement import side_by_side
from o3dsp_torch.filters.pyramid.readout import Stages

from helpers import cube, real_photons, step_scene

SKEWED = Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 2.0]), torch.tensor([0.8, 1.7]))
GLASS = cube(6.0, 1e6, 0, 100, 1.0) * 2e-7
CASES = {
    "plain": ((13, 18), 200.0, {}),
    "still": ((9, 9), 200.0, {"motion": 0}),
    "three memories": ((5, 21), 150.0, {"motion": 1.0}),
    "one pixel": ((1, 1), 170.0, {}),
    "a short period": ((6, 7), 11.0, {}),
    "told": ((10, 9), 200.0, {"pulse": SKEWED, "clutter": GLASS, "pulses_per_frame": 1}),
}


def both(period, told, **keywords):
    told = {"pulse": Pulse.gaussian(1.0)} | told | keywords
    return (PyramidFilter(period, backend=backend, **told) for backend in ("fused", "torch"))


@pytest.mark.parametrize(("shape", "period", "told"), CASES.values(), ids=CASES)
@torch.no_grad()
def test_every_stage_agrees_in_every_value(shape, period, told):
    rows = np.arange(shape[0])[:, None]
    tof = (step_scene(*shape) - 50 * rows) * period / 2500
    frames = torch.stack([real_photons(tof, 0.1, 0.2, 240, period, seed) for seed in range(2)])
    layer = PyramidFilter(period, **({"pulse": Pulse.gaussian(1.0)} | told))
    state = layer.advance(frames)
    results = side_by_side(layer.readout, state, layer.sensor(state))
    assert {name.partition(".")[0] for name, *_ in results} == {"build", *Stages._fields}
    for name, fused, plain in results:
        np.testing.assert_allclose(fused, plain, rtol=3e-3, atol=3e-3, err_msg=name)


def test_the_gradients_to_the_weights_agree():
    frames, gradients = real_photons(step_scene() / 12.5, 0.1, 0.2, 100), []
    for layer in both(200.0, {}, learnable=True):
        maps = layer.all_maps(layer.advance(frames))
        (maps["tof"] + maps["presence"] + maps["std"].log() + maps["velocity"]).mean().backward()
        gradients.append(torch.cat([x.grad.flatten() for x in layer.parameters() if x.grad is not None]))
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[1].norm()


@torch.no_grad()
def test_two_threads_give_the_result_of_one():
    layer, frames = PyramidFilter(200.0, 1.0), real_photons(step_scene(61, 67) / 12.5, 0.1, 0.2, 300)
    alone = layer.all_maps(layer.advance(frames))
    torch.set_num_threads(2)
    torch.testing.assert_close(layer.all_maps(layer.advance(frames)), alone, rtol=1e-3, atol=1e-3)


@torch.no_grad()
@pytest.mark.parametrize("frames", [100, 240], ids=["pending", "counted"])
def test_a_work_space_too_large_to_keep_gives_the_same_maps_and_is_freed(monkeypatch, frames):
    layer = PyramidFilter(200.0, 1.0)
    state = layer.advance(real_photons(step_scene() / 12.5, 0.1, 0.2, frames))
    usual = layer.all_maps(state), layer.obstacles(state)
    monkeypatch.setattr(space, "_LARGEST_KEPT", 0)
    monkeypatch.setattr(space, "_kept", threading.local())
    torch.testing.assert_close((layer.all_maps(state), layer.obstacles(state)), usual)
    assert space._kept.table() is None


@pytest.mark.parametrize("case", ["plain", "still", "told"])
def test_gradients_to_the_photons_are_those_of_plain_torch_though_the_kernels_propose(case):
    (shape, period, told), found = CASES[case], []
    frames = real_photons(step_scene(*shape) / 12.5, 0.1, 0.2, 100, period)
    for backend in ("auto", "torch"):
        layer = PyramidFilter(period, **{"pulse": Pulse.gaussian(1.0), **told}, backend=backend)
        times = frames.clone().requires_grad_()
        maps = layer.all_maps(layer.advance(times))
        layer.all_maps(layer.advance(frames / 2))  # which overwrites the kernels' work space
        found += torch.autograd.grad(maps["tof"].sum() + maps["presence"].sum(), times)
    assert (found[0] - found[1]).norm() < 0.01 * found[1].norm()


@torch.no_grad()
def test_maps_outlive_the_next_read_out():
    layer, frames = PyramidFilter(200.0, 1.0), real_photons(step_scene() / 12.5, 0.1, 0.2, 100)
    maps = layer.all_maps(layer.advance(frames), features=True)
    kept = {name: x.clone() for name, x in maps.items()}
    layer.all_maps(layer.advance(frames / 2))
    torch.testing.assert_close(maps, kept, rtol=0, atol=0)
