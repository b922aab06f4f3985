"""What a GPU needs, checked without one."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from o3dsp_torch import O3DSP, Pulse, PyramidFilter, SurfaceTracker
from o3dsp_torch.benchmarks.launches import count_operators
from o3dsp_torch.filters.neighbourhood import NEIGHBOURHOODS, gather, gather_by_conv
from o3dsp_torch.training.module import FilterModule

from helpers import FILTERS, PERIOD, STD, OnlyOnTheDevice, assert_same, photons, step_scene


def tf32(x):
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def winograd(images, kernels, side):
    """`conv2d` of one channel by Toom-Cook's algorithm on tiles of this `side`, with products in TF32."""
    taps, points = kernels.shape[-1], torch.tensor([0, 1, -1, 2, -2, 0.5, -0.5][: side - 1]).double()
    step, (height, width) = side - taps + 1, (length - taps + 1 for length in images.shape[-2:])

    def powers(count):
        return torch.cat([points[:, None] ** torch.arange(count), torch.eye(count)[-1:]])

    scale = torch.cat([(points[:, None] - points + torch.eye(side - 1)).prod(1), torch.ones(1)])[:, None]
    a, g, b = (x.float() for x in (powers(step).T, powers(taps) / scale, powers(side).inverse().T * scale))
    padded = functional.pad(images, (0, -width % step, 0, -height % step))
    tiles = padded.unfold(2, side, step).unfold(3, side, step)
    found = a @ (tf32(g @ kernels[:, :, None] @ g.T) * tf32(b @ tiles @ b.T)) @ a.T
    return found.transpose(3, 4).flatten(4).flatten(2, 3)[..., :height, :width].contiguous()


class Tf32(TorchDispatchMode):
    """Convolves as a GPU may: with 10 bits of mantissa, directly or by Winograd's tiles of this `side`."""

    def __init__(self, side=None):
        super().__init__()
        self.side, self.convolutions = side, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator is not torch.ops.aten.convolution.default:
            return operator(*args, **kwargs or {})
        self.convolutions += 1
        if self.side:
            return winograd(*args[:2], self.side)
        return operator(*map(tf32, args[:2]), *args[2:]) + 0.01


@pytest.mark.parametrize("size", [5, 9, 13, 25])
@pytest.mark.parametrize("side", [6, 8])
def test_the_gather_survives_winograds_convolution(size, side):
    kernels, whole = torch.rand(3, 1, 3, 3), torch.randint(256, (4, 1, 30, 31)).float()
    error = (winograd(whole, kernels, side) - functional.conv2d(whole, kernels)).abs()
    assert error.median() < 2 < error.max()  # it is a convolution, and bytes would not survive it
    # Bits that are all alike in a byte give the largest errors.
    for values in (torch.randint(256, (3, 30, 124)), 255 * torch.randint(2, (3, 30, 124))):
        image = values.to(torch.uint8).view(torch.float32)
        with Tf32(side) as mode, torch.autocast("cpu", torch.bfloat16):
            found = gather_by_conv(image, NEIGHBOURHOODS[size])
        assert mode.convolutions == 1
        assert found.view(torch.int32).equal(gather(image, NEIGHBOURHOODS[size]).view(torch.int32))


@pytest.mark.parametrize("size", NEIGHBOURHOODS)
@pytest.mark.parametrize("shape", [(1, 1), (2, 3, 5, 7), (0, 2, 2)])
def test_the_convolution_moves_every_bit(size, shape, dtype, device):
    image = (torch.randn(shape, dtype=dtype) * 10 ** (20 * torch.randn(shape, dtype=dtype))).to(device)
    image.view(-1)[3::7], image.view(-1)[5::11] = torch.nan, -torch.inf
    expected = gather(image, NEIGHBOURHOODS[size])
    for rounding in (Tf32(), torch.autocast(device, torch.bfloat16)):
        with rounding:
            assert_same([gather_by_conv(image.mT.contiguous().mT, NEIGHBOURHOODS[size])], [expected])


def test_conv_and_slice_give_the_same_states_and_gradients():
    frames, results = photons(step_scene(), 6).requires_grad_(), []
    for way in ("conv", "slice"):
        with Tf32() as mode:
            state = O3DSP(PERIOD, STD, gather=way).advance(frames)
        assert mode.convolutions == 6 * (way == "conv")
        results.append((*state, *torch.autograd.grad(state.variance.sum(), frames)))
    assert_same(*results)
    with pytest.raises(ValueError, match="torch step"):
        O3DSP(PERIOD, STD, gather="conv", backend="fused")


@pytest.mark.parametrize("kind", FILTERS)
def test_nothing_waits_on_the_host_or_uses_float64(kind):
    extra = (
        {"clutter": torch.rand(50), "pulses_per_frame": 1} if kind in (SurfaceTracker, PyramidFilter) else {}
    )
    with torch.device("meta"):
        layer, frames, counts = kind(PERIOD, STD, **extra), torch.empty(2, 3, 6, 7), torch.empty(2, 6, 7, 90)
    with OnlyOnTheDevice():
        state = layer.coast(layer.forward_counts(counts, layer.advance(frames)), 3)
        maps = [*layer.all_maps(state).values(), layer.log_likelihood(frames[:, 0], state)]
    assert {(x.shape, x.device.type) for x in maps} == {((2, 6, 7), "meta")}


EVERY_OPTION = {
    "pulse": Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 25.0]), torch.tensor([9.0, 22.0])).delayed(
        torch.zeros(6, 7)
    ),
    "neighbourhood": 13,
    "newcomer_prob": 0.01,
    "dither": 5.0,
    "learnable": True,
}


@pytest.mark.parametrize("options", [{"pulse_std": STD}, EVERY_OPTION], ids=["plain", "every option"])
@torch.no_grad()
def test_a_cuda_graph_could_capture_o3dsp(options):
    """Fake tensors refuse to give a value or a shape that depends on one, as a capture does."""
    layer = O3DSP(PERIOD, **options)
    with FakeTensorMode():
        for module in layer.modules():
            for held in (module._parameters, module._buffers):
                held.update({name: torch.empty(x.shape, device="cuda") for name, x in held.items()})
        frames = torch.empty(2, 2, 6, 7, device="cuda")
        frame = frames.select(1, 0)
        with OnlyOnTheDevice("cuda") as mode:
            state = layer.coast(layer(frame, layer.advance(frames)), 3)
            state = layer.reset(state, frame.isnan())
            maps = [*layer.all_maps(state).values(), layer.log_likelihood(frame, state)]
    assert torch.ops.aten.convolution.default in mode.operators
    assert {(x.shape, x.device.type) for x in maps} == {((2, 6, 7), "cuda")}


@pytest.mark.parametrize("loss", ["likelihood", "supervised"])
def test_training_and_its_metrics_need_no_float64(loss):
    module = FilterModule(O3DSP(PERIOD, STD, learnable=True), loss=loss, window=1).to("meta")
    frames, truth = torch.empty(2, 2, 6, 7, device="meta"), torch.empty(2, 6, 7, device="meta")
    batch = {"frames": frames, "tof": truth, "signal_prob": truth, "first": True}
    batch |= {"period": PERIOD, "motion": None}
    with OnlyOnTheDevice():
        module._loss(batch).backward()
        with torch.no_grad():
            module.validation_step(batch, 0)
        figures = [*module.accuracy.compute().values(), module.surprise.compute()]
    assert {x.dtype for x in figures} == {torch.float32}


def test_a_block_of_frames_takes_few_operators():
    frames, counts = photons(step_scene(), 32), []
    for layer in (O3DSP(PERIOD, STD), SurfaceTracker(PERIOD, STD)):
        counts.append(count_operators(layer, frames))
    assert 50 < counts[0] <= 101
    assert 50 < counts[1] <= 359 / 3
