import io

import numpy as np
import pytest
import torch
from torch import nn

from o3dsp_torch import O3DSP, FramesToMaps, Pulse, PyramidFilter, SurfaceTracker

from helpers import FILTERS, PERIOD, STD, assert_same, cube, photons, step_scene


@pytest.mark.parametrize("kind", FILTERS)
def test_states_move_detach_and_pass_through_torch_save(kind):
    layer, file = kind(PERIOD, STD), io.BytesIO()
    state = layer.advance(photons(step_scene(), 9))
    for fields in (state, layer.estimate(state)):
        moved = fields._make([x.clone().requires_grad_() for x in fields]).to(torch.float64)
        assert type(moved.detach()) is type(fields)
        assert {(x.dtype, x.requires_grad) for x in moved} == {(torch.float64, True)}
        assert not any(x.requires_grad for x in moved.detach())
    torch.save({"state": state}, file)
    file.seek(0)
    assert_same(layer.estimate(torch.load(file)["state"]), layer.estimate(state))


def test_a_parents_initialiser_leaves_frozen_weights_alone():
    def initialise(module):
        if isinstance(module, nn.Linear):
            nn.init.zeros_(module.weight)

    frozen = PyramidFilter(PERIOD, STD)
    learning = PyramidFilter(PERIOD, STD, learnable=True)
    frames = photons(step_scene(), 20)
    before, model = frozen.scan(frames)[0], nn.ModuleList([frozen, learning, nn.Linear(2, 2)])
    model.apply(initialise)
    assert_same(frozen.scan(frames)[0], before)
    assert not model[2].weight.any() and not learning.readout.second.ponder.weight.any()


@pytest.mark.parametrize("from_learnable", [False, True])
@pytest.mark.parametrize("stay_prob", [0.6, 1.0])
def test_fixed_and_learnable_layers_load_each_other(from_learnable, stay_prob):
    given = {"walk_variance": 77.0, "stay_prob": stay_prob, "signal_rate": 0.1}
    source = FramesToMaps(O3DSP(PERIOD, STD, border_weight=0.02, learnable=from_learnable, **given))
    target = FramesToMaps(O3DSP(PERIOD, STD, border_weight=0.02, learnable=not from_learnable))
    target.load_state_dict(source.state_dict())
    assert target.layer.current_values() == pytest.approx({"pulse_std": STD, **given}, rel=1e-4)
    assert len(list(target.parameters())) == 4 * (not from_learnable)
    frames = photons(step_scene(), 10)
    torch.testing.assert_close(target(frames), source(frames), rtol=0, atol=2e-3)
    target.load_state_dict({})  # all that a fixed layer of version 0.1 saved


def test_a_fixed_layer_that_loads_its_own_values_keeps_them_exactly():
    layer = O3DSP(PERIOD, STD, walk_variance=0.0, stay_prob=1.0)
    before = layer.current_values()
    layer.load_state_dict(layer.state_dict())
    assert layer.current_values() == before


@pytest.mark.parametrize("kind", FILTERS)
def test_a_layer_built_on_meta_comes_to_life(kind):
    real, frames = kind(PERIOD, STD), photons(step_scene(), 10)
    with torch.device("meta"):
        layer = kind(PERIOD, STD)
    assert repr(layer) == repr(real)
    layer.to_empty(device="cpu").load_state_dict(real.state_dict())
    assert_same(layer.scan(frames)[0], real.scan(frames)[0])


def test_frames_to_maps():
    layer, counts = PyramidFilter(128.0, 1.5), cube(step_scene() / 20, 30, 10)
    maps = FramesToMaps(layer, ("presence", "tof"), histograms=True)(counts[None])
    estimate = layer.estimate(layer.forward_counts(counts))
    assert_same(maps[0], [estimate.presence, estimate.tof / 128])
    later = cube(step_scene() / 21, 30, 10, seed=1)
    both = FramesToMaps(layer, "std", normalise=False, histograms="sequence")(torch.stack([counts, later]))
    assert_same(both, [layer.estimate(layer.forward_counts(later, layer.forward_counts(counts))).std])
    with pytest.raises(ValueError, match="N, H, W, bins"):
        FramesToMaps(layer, histograms="sequence")(counts)
    with pytest.raises(ValueError, match="each of fields.*'depth'"):
        FramesToMaps(layer, ["depth"])


@pytest.mark.parametrize("kind", [PyramidFilter, SurfaceTracker, O3DSP])
def test_a_map_in_inference_mode_leaves_training_possible(kind):
    layer, frames = kind(PERIOD, STD, learnable=True), photons(step_scene(11, 17), 30)  # a size of its own
    with torch.inference_mode():
        layer.all_maps(layer.advance(frames))
    for given in (frames, frames.clone().requires_grad_()):
        layer.zero_grad()
        layer.estimate(layer.advance(given)).std.sum().backward()
        assert any(x.grad is not None and x.grad.any() for x in layer.parameters())


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_default_dtype_of_float64_changes_no_map(kind, backend):
    frames, counts = photons(step_scene(), 60), cube(step_scene() / 20, 200, 50, 125)

    def maps():
        layer = kind(PERIOD, STD, backend=backend).requires_grad_()
        found = [layer.estimate(x) for x in (layer.advance(frames), layer.forward_counts(counts))]
        if found[0].tof.requires_grad:
            found[0].tof.sum().backward()
        assert {x.dtype for x in layer.all_maps(layer.advance(frames)).values()} == {torch.float32}
        return [x.tof.detach() for x in found]

    expected = maps()
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(maps(), expected, rtol=0, atol=STD / 10)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("kind", [PyramidFilter, SurfaceTracker])
def test_the_most_counts_give_finite_maps_and_more_are_refused(kind):
    layer, counts = kind(200.0, 1.0), torch.full((5, 5, 200), 1e10)
    counts[..., 80], counts[0, 0, :2] = 1e12, torch.tensor([torch.inf, torch.nan])
    state = None
    for _ in range(30):
        state = layer.forward_counts(counts, state)
    maps = layer.all_maps(state)
    assert all(x.isfinite().all() for x in maps.values()) and (maps["tof"] - 80.5).abs().max() < 0.2
    with pytest.raises(ValueError, match="at most 1e.12 photons a bin, got 1e.30"):
        layer.forward_counts(counts * 1e18)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_setting_that_requires_a_gradient_is_refused(kind):
    width = torch.tensor(STD, requires_grad=True)
    for make in (lambda: kind(PERIOD, width), lambda: kind(width * 200, STD), lambda: Pulse.gaussian(width)):
        with pytest.raises(ValueError, match="would get no gradient"):
            make()
    assert kind(PERIOD, width.detach()).time_unit == STD


@pytest.mark.parametrize(("period", "returns", "ambient"), [(128.0, 1e5, 1e4), (PERIOD, 30, 20)])
def test_histograms_are_not_taken_for_frames(period, returns, ambient):
    layer, counts = O3DSP(period, 1.5), cube(np.full((4, 3, 3), 40.0), returns, ambient)
    for call in (layer.scan, layer.advance, layer):
        with pytest.raises(ValueError, match="forward_counts"):
            call(counts)
    ticks = photons(step_scene(8, 128), 20, detect=1.0).floor()
    assert O3DSP(PERIOD, STD).scan(ticks)[0].tof.shape == (1, 8, 128)
