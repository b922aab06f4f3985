"""A pyramid is a model that one can change, and every change takes effect."""

import pytest
import torch
from torch import nn

from o3dsp_torch import InputError, PyramidConfig, PyramidFilter, load_filter, save_filter
from o3dsp_torch.filters.pyramid import evidence, scorer
from o3dsp_torch.filters.pyramid.fused import agreement

from helpers import real_photons, step_scene

FRAMES = real_photons(step_scene() / 12.5, 0.1, 0.2, 40)


def maps(layer):
    return layer.all_maps(layer.advance(FRAMES), features=True)


def assert_takes_effect(layer):
    edited = maps(layer)
    layer.backend = "torch"
    torch.testing.assert_close(edited, maps(layer), rtol=5e-3, atol=5e-3)
    assert not torch.allclose(edited["std"], UNEDITED["std"], rtol=0.01)


UNEDITED = {}


@pytest.fixture(autouse=True, scope="module")
def unedited():
    UNEDITED.update(maps(PyramidFilter(200.0, 1.0)))


class Halved(nn.Linear):
    def forward(self, values):
        return super().forward(values) / 2


def subclassed(readout):
    readout.second.ponder.__class__ = Halved


def swapped(readout):
    readout.refiner.judge[1] = nn.Tanh()


def deeper(readout):
    readout.first.enter.append(nn.Tanh())


def with_other_rounds(readout):
    readout.second.rings = (2, 2, 2, 2, 2)


def parametrised(readout):
    nn.utils.parametrize.register_parametrization(readout.second.verdict, "weight", nn.Hardtanh(-0.02, 0.02))


@pytest.mark.parametrize("edit", [subclassed, swapped, deeper, with_other_rounds, parametrised])
def test_a_changed_network_is_the_one_that_runs(edit):
    layer = PyramidFilter(200.0, 1.0)
    edit(layer.readout)
    assert_takes_effect(layer)
    layer.backend = "fused"
    with pytest.raises(RuntimeError, match="changed or has hooks"):
        maps(layer)


class LooksElsewhereFirst(PyramidFilter):
    def read(self, state, sensor):
        super().read(self.advance(FRAMES / 2), sensor)
        return super().read(state, sensor)


def test_a_subclass_may_read_another_state_on_the_way():
    torch.testing.assert_close(maps(LooksElsewhereFirst(200.0, 1.0)), UNEDITED)


def test_a_hook_on_any_module_is_called_and_the_kernels_return_once_it_is_removed():
    layer, called = PyramidFilter(200.0, 1.0), set()
    modules = {name: x for name, x in layer.readout.named_modules() if not isinstance(x, nn.ModuleList)}
    hooks = [x.register_forward_hook(lambda *_, name=name: called.add(name)) for name, x in modules.items()]
    maps(layer)
    assert called == set(modules)
    assert not agreement.agrees(layer.readout)
    for hook in hooks:
        hook.remove()
    assert agreement.agrees(layer.readout)
    with nn.modules.module.register_module_forward_hook(lambda *_: None):
        assert not agreement.agrees(layer.readout)


@pytest.mark.parametrize(
    ("module", "name", "edit"),
    [
        (scorer.Exchange, "forward", lambda self, hidden, *_: hidden),
        (evidence, "squashed", torch.tanh),
    ],
    ids=["network", "evidence"],
)
def test_an_edit_of_the_source_is_found_by_the_trial(monkeypatch, module, name, edit):
    monkeypatch.setattr(module, name, edit)
    monkeypatch.setattr(agreement, "_as_built", agreement._as_built.__wrapped__)  # as in a new process
    assert_takes_effect(PyramidFilter(200.0, 1.0))


@pytest.mark.parametrize(
    ("changes", "has_kernels"),
    [
        ({"second": {"rounds": [1, 0], "message": 4}, "first": {"width": 32}, "slopes": False}, True),
        ({"second": {"width": 20, "recalled": 8, "reader": 7}}, False),
        ({"first": {"rounds": []}, "second": {"width": 256}}, False),
    ],
)
def test_other_widths_and_rounds_run_alike_on_both_paths_and_are_stored(tmp_path, changes, has_kernels):
    layer = PyramidFilter(200.0, 1.0, weights=None, config=changes)
    assert agreement.agrees(layer.readout) == has_kernels
    save_filter(tmp_path / "mine.ckpt", layer)
    loaded = load_filter(tmp_path / "mine.ckpt", 200.0, 1.0, backend="torch")
    assert loaded.config == layer.config != PyramidConfig()
    ours, theirs = maps(layer), maps(loaded)
    assert ours["features"].shape[0] == layer.feature_count == layer.config.second.width + 16
    assert torch.isclose(ours["features"], theirs["features"], atol=1e-3).float().mean() > 0.97


def test_weights_that_do_not_fit_are_refused_in_one_line(tmp_path):
    swollen = PyramidFilter(200.0, 1.0)
    deeper_still = nn.Sequential(swollen.readout.second.enter, nn.Linear(48, 48))
    swollen.readout.second.enter = deeper_still
    save_filter(tmp_path / "swollen.ckpt", swollen)
    save_filter(tmp_path / "later.ckpt", PyramidFilter(200.0, 1.0))
    content = torch.load(tmp_path / "later.ckpt")
    content["o3dsp_torch"]["options"]["evidence"] += 1
    torch.save(content, tmp_path / "later.ckpt")
    for keywords, text in (
        ({"config": {"second": {"width": 64}}}, "width=48.*weights=None"),
        ({"weights": tmp_path / "later.ckpt"}, "version 2 of the evidence"),
        ({"weights": tmp_path / "swollen.ckpt"}, "do not fit at readout.second.enter"),
        ({"config": {"own_inputs": 1}}, "subclass"),
    ):
        with pytest.raises(InputError, match=text) as caught:
            PyramidFilter(200.0, 1.0, **keywords)
        assert "\n" not in str(caught.value)
    with pytest.raises(ValueError, match="each key of config.*'depth'"):
        PyramidFilter(200.0, 1.0, config={"depth": 3})


class Told(PyramidFilter):
    def own_inputs(self, state, tof):
        self.tof = tof
        return (tof / self.period).unsqueeze(-4)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_an_input_of_its_own_starts_with_no_weight_and_then_learns(backend):
    layer = Told(400.0, 2.0, config={"own_inputs": 1}, learnable=True, backend=backend)
    found = layer.all_maps(layer.advance(2 * FRAMES.expand(2, -1, -1, -1)))
    torch.testing.assert_close(found["presence"][1], UNEDITED["presence"], rtol=5e-3, atol=5e-3)
    assert ((layer.tof - found["tof"].unsqueeze(1)).abs().amin(1) < 4).float().mean() > 0.95
    found["std"].sum().backward()
    assert layer.readout.second.enter[0].weight.grad[:, -1].any()
