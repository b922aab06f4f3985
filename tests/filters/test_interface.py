"""What every filter promises."""

import copy
import math

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from o3dsp_torch import O3DSP, PooledHistogram, PyramidFilter, SurfaceTracker

from helpers import FILTERS, PERIOD, STD, assert_near, assert_same, gross, photons, python, step_scene

each_filter = pytest.mark.parametrize("kind", FILTERS)
each_backend = pytest.mark.parametrize("backend", ["torch", "fused"])


@each_filter
@each_backend
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3, 5, 1), (0, 4, 4)])
def test_any_shape_and_dtype(kind, backend, shape, dtype):
    layer = kind(PERIOD, STD, backend=backend)
    maps, state = layer.scan(PERIOD * torch.rand(*shape[:-2], 7, *shape[-2:], dtype=dtype), every=3)
    assert {(field.shape, field.dtype) for field in maps} == {((*shape[:-2], 2, *shape[-2:]), dtype)}
    assert all(field.shape[: len(shape) - 2] == shape[:-2] and field.isfinite().all() for field in state)


@each_filter
@each_backend
def test_whole_chunked_and_stepped_runs_agree_and_change_no_input(kind, backend):
    layer, frames = kind(PERIOD, STD, backend=backend), photons(step_scene(), 30)
    original, stepped, at_twenty = frames.clone(), None, None
    maps, whole = layer.scan(frames, every=20)
    for n, frame in enumerate(frames, 1):
        stepped = layer(frame, stepped)
        at_twenty = stepped if n == 20 else at_twenty
    kept = copy.deepcopy(at_twenty)
    # In torch, the pyramid fades a block of frames at once, which rounds otherwise than one at a time.
    agree = assert_near if (kind, backend) == (PyramidFilter, "torch") else assert_same
    agree(whole, stepped)
    agree(whole, layer.scan(frames[20:], at_twenty)[1])
    agree([field[0] for field in maps], layer.estimate(at_twenty))
    assert_same([frames, *at_twenty], [original, *kept])


@each_filter
def test_scan_without_a_due_map_or_without_frames(kind):
    layer, frames = kind(PERIOD, STD), photons(step_scene(), 5)
    maps, state = layer.scan(frames, every=6)
    assert maps.tof.shape == (0, 12, 14)
    assert_same(layer.scan(frames[:0], state)[1], layer.advance(frames))


@each_filter
@each_backend
def test_sequences_of_a_batch_do_not_mix(kind, backend):
    layer = kind(PERIOD, STD, backend=backend)
    first, second = photons(step_scene(), 15), photons(step_scene() - 500, 15, seed=1)
    both = layer.scan(torch.stack([first, second]))[0]
    torch.testing.assert_close(
        [field[1] for field in both], list(layer.scan(second)[0]), rtol=1e-3, atol=1e-3
    )


@each_filter
@each_backend
@pytest.mark.parametrize("unit", [2.0**-37, 2.0**12])
def test_the_time_unit_does_not_matter(kind, backend, unit):
    frames = photons(step_scene(), 40)
    plain = kind(PERIOD, STD, backend=backend).scan(frames)[0]
    scaled = kind(PERIOD * unit, STD * unit, backend=backend).scan(frames * unit)[0]
    torch.testing.assert_close(
        scaled._replace(tof=scaled.tof / unit, std=scaled.std / unit), plain, rtol=1e-3, atol=1e-3
    )


@each_filter
@each_backend
@pytest.mark.parametrize("value", [math.inf, -math.inf, -1.0, PERIOD, 3e38])
def test_a_time_outside_the_period_is_no_photon(kind, backend, value):
    layer, frames = kind(PERIOD, STD, backend=backend), photons(step_scene(), 10)
    assert_same(layer.advance(frames.nan_to_num(value)), layer.advance(frames))


@pytest.mark.parametrize("kind", [O3DSP, PyramidFilter])
@pytest.mark.parametrize("detect", [0.0, 0.5, 1.0])
def test_a_million_frames_leave_the_state_finite(kind, detect):
    layer, state = kind(PERIOD, STD), None
    frames = photons(step_scene(8, 8), 20_000, detect=detect, signal=0.6 if detect == 0.5 else 0.0)
    for _ in range(50):
        state = layer.advance(frames, state)
    estimate = layer.estimate(state)
    assert all(field.isfinite().all() for field in (*state, *estimate))
    assert estimate.std.max() <= PERIOD


@each_filter
def test_finds_the_scene_on_any_device(kind, device, dtype):
    truth = step_scene(24, 24)
    layer = kind(PERIOD, STD).to(device)
    estimate = layer.scan(photons(truth, 150).to(device, dtype))[0]
    assert estimate.tof.device.type == device
    assert gross(estimate.tof.cpu(), truth) < (0.2 if kind is O3DSP else 0.01)


class WithoutDeviceGuards(TorchFunctionMode):
    """A CPU build of torch cannot index, invert or lay out even a fake CUDA tensor, so this stands in."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ == "__getitem__":
            return args[0].new_empty(np.empty(args[0].shape)[args[1]].shape)
        if function.__name__ == "contiguous":
            return args[0].clone(memory_format=torch.contiguous_format)
        return args[0].logical_not() if function.__name__ == "__invert__" else function(*args, **kwargs or {})


@pytest.mark.skipif(
    torch.__version__ < "2.8" and not torch.cuda.is_available(),
    reason="its fake tensors copy constants to the real device",
)
@pytest.mark.parametrize("kind", [O3DSP, SurfaceTracker, PyramidFilter])
def test_fake_cuda_tensors_stay_on_their_device_and_are_never_read(kind):
    layer = kind(PERIOD, STD)
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDeviceGuards(), torch.no_grad():
        frame = torch.empty(2, 6, 7, device="cuda")
        state = layer(frame, layer(frame))
        results = (*state, *layer.estimate(state), layer.log_likelihood(frame, state))
    assert {result.device.type for result in results} == {"cuda"}


@each_filter
def test_the_predictive_density_integrates_to_one_and_is_zero_where_empty(kind):
    layer = kind(PERIOD, STD)
    step, dtype = (10.0, torch.float32) if kind is PyramidFilter else (1.0, torch.float64)  # for its cost
    state = layer.advance(photons(step_scene(6, 6), 120).to(dtype))
    times = torch.arange(step / 2, PERIOD, step, dtype=dtype)
    many = type(state)(*(field.expand(len(times), *field.shape) for field in state))
    density = layer.log_likelihood(times[:, None, None].expand(-1, 6, 6), many).exp()
    assert (step * density.sum(0) - 1).abs().median() < 0.005
    assert density.amax(0).median() > 5 / PERIOD
    assert not layer.log_likelihood(torch.full((6, 6), torch.nan, dtype=dtype), state).any()


@pytest.mark.parametrize("kind", [O3DSP, PyramidFilter])
def test_the_torch_path_compiles_as_one_graph(kind):
    layer, frames = kind(PERIOD, STD, backend="torch"), photons(step_scene(), 12)
    state = layer.advance(frames[:-1])

    def step_and_read(frame, state):
        return layer.estimate(layer(frame, state))

    compiled = torch.compile(step_and_read, fullgraph=True, backend="eager")
    torch.testing.assert_close(
        compiled(frames[-1], state), step_and_read(frames[-1], state), rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("kind", [O3DSP, SurfaceTracker, PyramidFilter])
def test_autocast_changes_nothing(kind):
    layer, frames = kind(PERIOD, STD, backend="torch"), photons(step_scene(), 10)
    with torch.autocast("cpu", torch.bfloat16):
        result = layer.scan(frames)[0]
        assert torch.is_autocast_enabled("cpu")
    assert_same(result, layer.scan(frames)[0])


@each_filter
def test_reset_picks_pixels_or_sequences(kind):
    layer, frames = kind(PERIOD, STD), photons(step_scene(), 240).expand(2, -1, -1, -1)
    state, fresh = layer.advance(frames), layer.initial_state(frames[:, 0])
    by_sequence = layer.reset(state, torch.tensor([True, False])[:, None, None])
    assert_same([field[0] for field in by_sequence], [field[0] for field in fresh])
    assert_same([field[1] for field in by_sequence], [field[1] for field in state])
    by_pixel = layer.reset(state, torch.arange(14).expand(12, 14) < 3)
    assert_same([field[..., :3] for field in by_pixel], [field[..., :3] for field in fresh])
    assert_same([field[..., 3:] for field in by_pixel], [field[..., 3:] for field in state])
    with pytest.raises(ValueError, match="None, None"):
        layer.reset(state, torch.tensor([True, False]))


@pytest.mark.parametrize("kind", [O3DSP, SurfaceTracker, PyramidFilter])
def test_uncertainty_grows_over_a_gap(kind):
    layer = kind(PERIOD, STD)
    state = layer.advance(photons(step_scene(), 150))
    spreads = [layer.estimate(layer.coast(state, gap)).std.median() for gap in (0, 30, 300, 10**9)]
    assert spreads[0] < spreads[1] < spreads[2] <= spreads[3] <= PERIOD


@each_filter
def test_errors_say_what_was_expected_and_what_came(kind):
    layer, frame = kind(PERIOD, STD), torch.zeros(4, 5)
    state = layer(frame)
    for call, error, text in [
        (lambda: layer(frame.long()), TypeError, "float32 or float64, got torch.int64"),
        (lambda: layer(frame.numpy()), TypeError, "torch.Tensor, got ndarray"),
        (lambda: layer(frame[0]), ValueError, r"\(\.\.\., H, W\).*got \(5,\)"),
        (lambda: layer.scan(frame), ValueError, r"N, H, W\).*got \(4, 5\)"),
        (lambda: layer(frame.T, state), ValueError, r"5, 4\).*got \(.*4, 5\)"),
        (lambda: layer(frame.double(), state), TypeError, "float64.*got torch.float32"),
        (lambda: layer(frame, layer.scan(frame[None])), TypeError, "scan returns"),
        (lambda: layer.scan(frame[None], every=0), ValueError, "every.*got 0"),
        (lambda: kind(-1.0, STD), ValueError, "period.*got -1"),
        (lambda: kind(PERIOD, math.nan), ValueError, "pulse_std.*got nan"),
        (lambda: kind(PERIOD), ValueError, "neither"),
        (lambda: kind(1e-7, STD), ValueError, "same unit"),
        (lambda: kind(PERIOD, STD, backend="cuda"), ValueError, "'fused', got 'cuda'"),
    ]:
        with pytest.raises(error, match=text):
            call()


@pytest.mark.parametrize("kind", [O3DSP, PooledHistogram, PyramidFilter])
def test_the_fused_backend_says_what_it_cannot_take(kind):
    with pytest.raises(RuntimeError, match="CPU tensors, got Tensor on meta"):
        kind(PERIOD, STD, backend="fused")(torch.zeros(4, 5, device="meta"))


def test_another_filters_state_is_refused():
    frame = torch.zeros(3, 3)
    with pytest.raises(TypeError, match="O3DSPState.*got HistogramState"):
        O3DSP(PERIOD, STD)(frame, PooledHistogram(PERIOD, STD)(frame))


def test_importing_the_layers_loads_nothing_heavy():
    loaded = python(
        "import sys, o3dsp_torch; o3dsp_torch.PyramidFilter(100.0, 1.0); print(*sys.modules)"
    ).split()
    assert "torch" in loaded
    assert not {"lightning", "hydra", "matplotlib", "numba", "scipy"} & set(loaded)
