"""The fused paths inside autograd and torch.compile."""

import pytest
import torch
from torch.func import functional_call

from o3dsp_torch import O3DSP, FramesToMaps, PooledHistogram, Pulse, SurfaceTracker
from o3dsp_torch.filters.operators import Operator

from helpers import PERIOD, STD, assert_same, cube, frame_near, photons, random_state, step_scene

TWO_PARTS = Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 25.0]), torch.tensor([9.0, 22.0]))
OPTIONS = {
    "plain": {"pulse_std": STD},
    "wide": {"pulse": TWO_PARTS, "neighbourhood": 25, "signal_smoothing": 2.6},
    "rare": {"pulse": TWO_PARTS, "neighbourhood": 25, "signal_smoothing": 2.6, "newcomer_prob": 0.02},
}


def gradients(layer, frames, state, read=lambda layer, state: state):
    leaves = [x.clone().requires_grad_() for x in (frames, *state)]
    outputs = read(layer, layer.advance(leaves[0], leaves[1:]))
    random = torch.Generator().manual_seed(1)
    loss = sum((x * torch.randn(x.shape, generator=random) / x.detach().abs().mean()).sum() for x in outputs)
    return torch.autograd.grad(loss, [*leaves, *layer.parameters()], materialize_grads=True)


def assert_near(found, expected, share):
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(
            ours.to(theirs), theirs, rtol=0, atol=share * float(theirs.detach().abs().max()) + 1e-7
        )


def test_gradcheck_of_the_fused_backward():
    layer = FramesToMaps(
        O3DSP(PERIOD, STD, learnable=True, backend="fused"), ("tof", "std", "signal_prob")
    ).double()
    frames, names = photons(step_scene(3, 4), 6).double(), [name for name, _ in layer.named_parameters()]

    def maps(times, *values):
        return functional_call(
            layer, dict(zip(names, values, strict=True)), times.where(~frames.isnan(), torch.nan)
        )

    inputs = [x.detach().clone().requires_grad_() for x in (frames.nan_to_num(), *layer.parameters())]
    assert torch.autograd.gradcheck(maps, inputs, atol=1e-8)
    assert torch.autograd.gradgradcheck(maps, inputs, atol=1e-7, fast_mode=True)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (9, 1), (2, 5, 17), (7, 32)])
def test_o3dsp_has_the_gradients_of_its_torch_step(options, shape):
    state = random_state(*shape)
    frames = torch.stack([frame_near(state) for _ in range(19)], -3)
    fused, plain = (
        O3DSP(PERIOD, **OPTIONS[options], learnable=True, backend=name) for name in ("fused", "torch")
    )
    expected = gradients(plain.double(), frames.double(), state.to(torch.float64))
    assert_near(gradients(fused, frames, state), expected, 2e-3)


@pytest.mark.parametrize(("unit", "scale"), [(2.0**-37, 1e-12), (2.0**10, 1e12)])
def test_gradients_in_any_unit_of_time_and_of_the_loss(unit, scale):
    def pulled(unit, scale):
        layer, frames = O3DSP(PERIOD * unit, STD * unit, learnable=True), photons(step_scene(), 300) * unit
        loss = layer.advance(frames.requires_grad_()).mean.mean() / unit * scale
        to_frames, *others = torch.autograd.grad(loss, [frames, *layer.parameters()])
        return [to_frames * unit / scale, *(x / scale for x in others)]

    assert_near(pulled(unit, scale), pulled(1.0, 1.0), 1e-3)


def test_an_overflowed_loss_is_not_hidden():
    layer = O3DSP(PERIOD, STD, learnable=True)
    (layer.advance(photons(step_scene(), 5)).mean.sum() * torch.inf).backward()
    assert not layer.walk.raw.grad.isfinite()


@pytest.mark.parametrize(("kind", "most"), [(O3DSP, 8), (SurfaceTracker, 30)])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_few_bytes_are_kept_for_a_pixel_and_frame(kind, most, backend):
    layer, sizes = kind(PERIOD, STD, learnable=True, backend=backend), {}
    frames = photons(step_scene(), 96).requires_grad_()

    def note(tensor):
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        state = layer.advance(frames)
    assert state[0].requires_grad
    assert 4 <= sum(sizes.values()) / frames.numel() <= most


def use_everything(layer, frames, counts):
    return layer.estimate(layer.advance(frames, layer.forward_counts(counts, layer.advance(frames)))).tof


@pytest.mark.parametrize("kind", [O3DSP, PooledHistogram])
def test_every_operator_passes_opcheck(kind, monkeypatch):
    calls, call = {}, Operator.__call__

    def noted(operator, *arguments):
        calls[operator.registered] = [list(part) for part in arguments]
        return call(operator, *arguments)

    monkeypatch.setattr(Operator, "__call__", noted)
    use_everything(kind(PERIOD, STD), photons(step_scene(4, 5), 9), cube(step_scene(4, 5) / 20, 9, 5, 125))
    assert len(calls) == {O3DSP: 2, PooledHistogram: 3}[kind]
    for operator, (inputs, *rest) in calls.items():
        leaves = [x.nan_to_num(-1.0).requires_grad_() for x in inputs]
        assert set(torch.library.opcheck(operator, (leaves, *rest)).values()) == {"SUCCESS"}


@pytest.mark.parametrize("kind", [O3DSP, PooledHistogram])
def test_compiling_keeps_the_operators_and_exporting_does_not(kind):
    torch.compiler.reset()
    model, frames, graphs = FramesToMaps(kind(PERIOD, STD)), photons(step_scene(), 9), []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph

    assert_same([torch.compile(model, backend=backend, fullgraph=True)(frames)], [model(frames)])
    assert "ops.o3dsp_torch" in graphs[0]
    assert "ops.o3dsp_torch" not in torch.export.export(model, (frames[:2],)).graph_module.code


def test_a_compiled_model_learns_as_it_does_outside():
    torch.compiler.reset()
    model = torch.nn.Sequential(FramesToMaps(O3DSP(PERIOD, STD, learnable=True)), torch.nn.Conv2d(4, 2, 3))
    frames = photons(step_scene(), 19)[None]
    inside, outside = (
        torch.autograd.grad(run(frames).square().sum(), list(model.parameters()))
        for run in (torch.compile(model, backend="aot_eager", fullgraph=True), model)
    )
    assert_near(inside, outside, 1e-4)


@pytest.mark.parametrize("options", [{}, {"gather": "conv"}], ids=str)
def test_one_graph_takes_blocks_of_any_length(options):
    torch.compiler.reset()
    layer, graphs = O3DSP(PERIOD, STD, learnable=True, **options), []
    aot_eager = torch._dynamo.lookup_backend("aot_eager")

    def backend(graph, inputs):
        graphs.append(graph)
        return aot_eager(graph, inputs)

    compiled, state = torch.compile(layer.advance, backend=backend, fullgraph=True), random_state(4, 5)
    for length in (17, *range(2, 11)):  # the compiler gives up at a ninth graph
        frames = photons(step_scene(4, 5), length).requires_grad_()
        found, expected = compiled(frames, state), layer.advance(frames, state)
        assert_near(found, expected, 1e-5)
    leaves = [frames, *layer.parameters()]
    assert_near(*(torch.autograd.grad(sum(map(torch.sum, x)), leaves) for x in (found, expected)), 1e-4)
    assert len(graphs) == 2  # the first length is taken to be fixed


def test_a_short_block_of_fixed_length_is_left_to_the_compiler_to_fuse():
    torch.compiler.reset()
    layer, graphs = O3DSP(PERIOD, STD, backend="torch"), []
    compiled = torch.compile(layer.advance, backend=lambda g, _: graphs.append(g.code) or g, fullgraph=True)
    frames = photons(step_scene(4, 5), 2)
    assert_same(compiled(frames), layer.advance(frames))
    assert "ops.o3dsp_torch" not in graphs[0]


def test_torch_func_takes_the_plain_step():
    layer, frames = O3DSP(PERIOD, STD), photons(step_scene(), 4)

    def loss(frames):
        return layer.advance(frames).mean.sum()

    expected = torch.autograd.grad(loss(frames.requires_grad_()), frames)
    assert_near(torch.vmap(torch.func.grad(loss))(frames.detach()[None]), expected, 1e-3)
