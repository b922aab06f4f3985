"""Every layer on `DEVICE`, against the CPU. `scripts/check_gpu` runs this."""

import copy
import os
import runpy
from pathlib import Path

import pytest
import torch

import o3dsp_torch as o3dsp

DEVICE = os.environ.get("DEVICE", "cuda")
PERIOD, STD, camera = map(
    runpy.run_path(str(Path(__file__).with_name("race.py"))).get, ("PERIOD", "STD", "camera")
)
FRAMES = camera(2, 96, 16, 16)
LAYERS = {
    "pyramid": lambda: o3dsp.PyramidFilter(PERIOD, STD, learnable=True, backend="torch"),
    "o3dsp": lambda: o3dsp.O3DSP(PERIOD, STD, learnable=True, backend="torch"),
    "histogram": lambda: o3dsp.PooledHistogram(PERIOD, STD, backend="torch"),
    "tracker": lambda: o3dsp.SurfaceTracker(PERIOD, STD, learnable=True),
    "odometry": lambda: o3dsp.OdometryFilter(
        LAYERS["pyramid"](), o3dsp.Camera.from_fov((16, 16), 40), o3dsp.Timing(2e-11)
    ),
}
pytestmark = pytest.mark.skipif(
    DEVICE == "cuda" and "DEVICE" not in os.environ and not torch.cuda.is_available(), reason="no GPU"
)
needs_cuda = pytest.mark.skipif(DEVICE != "cuda", reason="it is about CUDA")


def ranges(layer, frames):
    if isinstance(layer, o3dsp.Densifier):
        return layer(layer.layer.advance(frames)).tof
    return layer.estimate(layer.advance(frames)).tof


def with_gradients(layer, device):
    """The ranges, then the gradients to the photons and to the weights, all on the CPU."""
    layer, frames = copy.deepcopy(layer).to(device), FRAMES.to(device, copy=True).requires_grad_()
    tof = ranges(layer, frames)
    if not tof.requires_grad:
        return [tof.cpu()]
    (tof / STD).sin().sum().backward()
    weights = [x.grad.flatten() for x in layer.parameters() if x.grad is not None]
    return [x.detach().cpu() for x in (tof, frames.grad.nan_to_num(), *[torch.cat(weights)] * bool(weights))]


@pytest.mark.parametrize("name", [*LAYERS, "densifier"])
def test_maps_and_gradients_are_the_cpus(name):
    layer = o3dsp.Densifier(LAYERS["pyramid"](), 4, learnable=True) if name == "densifier" else LAYERS[name]()
    (tof, *gradients), (expected, *true) = with_gradients(layer, DEVICE), with_gradients(layer, "cpu")
    assert ((tof - expected).abs() < 0.02 * STD).float().mean() > 0.99  # rounding may turn a tie at the edge
    for found, wanted in zip(gradients, true, strict=True):
        assert (found - wanted).norm() <= 0.03 * wanted.norm()


@pytest.mark.parametrize("name", ["pyramid", "o3dsp"])
def test_it_repeats_exactly_when_asked_to(name):
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (with_gradients(LAYERS[name](), DEVICE) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@needs_cuda
@pytest.mark.parametrize("name", ["pyramid", "o3dsp", "histogram"])
@torch.no_grad()
def test_a_graph_gives_what_the_layer_gives(name):
    layer, state, blocks = LAYERS[name]().cuda(), None, FRAMES.cuda().split(32, 1)
    graph = o3dsp.CapturedBlock(layer, blocks[0])
    for block in blocks:
        state, found = layer.advance(block, state), graph(block)
    assert ((found["tof"] - layer.estimate(state).tof).abs() < 0.02 * STD).float().mean() > 0.99


@torch.no_grad()
def test_a_block_and_its_maps_compile_as_one_graph():
    layer, frames = LAYERS["pyramid"]().to(DEVICE), FRAMES.to(DEVICE)
    compiled = torch.compile(ranges, fullgraph=True, backend="aot_eager")
    assert ((compiled(layer, frames) - ranges(layer, frames)).abs() < 0.02 * STD).float().mean() > 0.99


@needs_cuda
@torch.no_grad()
def test_memory_does_not_grow_with_the_block_and_too_much_is_refused():
    layer, peaks = LAYERS["pyramid"]().cuda(), []
    for count in (2000, 8000):
        frames = camera(100, 64, 64).cuda().repeat(count // 100, 1, 1)
        torch.cuda.reset_peak_memory_stats()
        layer.advance(frames)
        peaks.append(torch.cuda.max_memory_allocated() - frames.nbytes)
    assert peaks[1] < 1.2 * peaks[0]
    with pytest.raises(o3dsp.InputError, match="GB"):
        layer.initial_state(torch.empty(64, 2000, 2000, device="cuda"))


def test_a_training_step_lowers_its_loss_under_autocast():
    layer, frames, losses = LAYERS["pyramid"]().to(DEVICE), FRAMES.to(DEVICE), []
    optimizer = torch.optim.Adam([x for x in layer.parameters() if x.requires_grad], 1e-3)
    for _ in range(8):
        with torch.autocast(DEVICE, torch.bfloat16):
            loss = (layer.estimate(layer.advance(frames)).std / STD).log().sub(1).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]
