"""Training the pyramid from nothing, and adapting it to a sensor."""

import json
import subprocess
from itertools import islice

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from o3dsp_torch import PyramidFilter
from o3dsp_torch.cli.main import main
from o3dsp_torch.data.examples import Example, varied_examples
from o3dsp_torch.data.labels import Labels
from o3dsp_torch.data.lessons import Scenes, lessons_of, packed
from o3dsp_torch.filters.pyramid.paths import folded
from o3dsp_torch.filters.pyramid.state import as_volume
from o3dsp_torch.simulation.episodes.generator import KINDS
from o3dsp_torch.training import pyramid_training
from o3dsp_torch.training.pyramid_losses import overconfidence_loss
from o3dsp_torch.training.pyramid_metrics import SAFETY, MapQuality
from o3dsp_torch.training.pyramid_training import PyramidModule

from helpers import assert_same, command, cube, o3dsp, real_photons, step_scene

TINY = ["loader.episodes=4", "loader.batch_size=3", "loader.val_sequences=4", "progress=false", "threads=1"]
FROM_NOTHING = ["experiment=train/pyramid", "model.weights=null", *TINY, "loader.passes=3"]


def weights(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)["o3dsp_torch"]["weights"]


def test_episodes_follow_from_their_seed_and_their_labels_lie_on_their_photons():
    on_a_peak = []
    for seed in range(25):
        *_, example = varied_examples((3, seed))
        counts, tof = as_volume(example.state.counts).flatten(0, 2), example.labels.tof
        told = counts.sum(1)[:, 0] > 300  # so many in the newest capture alone
        if (told := told & tof.isfinite()).any():
            on_a_peak.append(
                ((counts[..., 0].argmax(1) * example.sensor.cell - tof).abs() < 2)[told].float().mean()
            )
    assert len(on_a_peak) >= 2 and max(on_a_peak) > 0.9
    assert_same(next(varied_examples((3, 1))).state, next(varied_examples((3, 1))).state)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_puts_its_labels_on_its_photons(kind):
    on_surfaces = by_chance = 0.0
    ends = (list(varied_examples((4, seed), {kind: 1.0}))[-1] for seed in range(40))
    for state, sensor, labels, _ in islice((x for x in ends if x.labels.tof.isfinite().any()), 4):
        assert not (labels.free > 0)[labels.tof.isfinite()].any()
        counts = as_volume(state.counts).flatten(0, 2)[labels.tof.isfinite()].sum(2)
        there = labels.tof.isfinite()
        gaps = (torch.arange(sensor.cells) * sensor.cell - labels.tof[there, None]).abs()
        shares = counts / (counts.sum(1, keepdim=True) + 1e-9)
        on_surfaces += (shares * (gaps < 2)).sum() / (gaps < 2).sum().clamp(min=1)
        by_chance += (shares * (gaps > 6)).sum() / (gaps > 6).sum().clamp(min=1)
    assert on_surfaces > 1.3 * by_chance


def test_one_pack_cannot_drown_its_batch():
    weight, usual, clip = torch.zeros(3, requires_grad=True), torch.zeros(()), pyramid_training._CLIP
    losses = [weight[:1] + 1, 2 * weight[1:2] + 2, 1000 * weight[2:] + 6]
    loss = pyramid_training._evened(losses, [weight], usual)
    loss.backward()
    assert loss.item() == 3
    assert weight.grad.tolist() == pytest.approx([1 / 3, 2 / 3, 2 * clip / 3])
    weight.grad = None
    pyramid_training._evened([1000 * weight[2:]], [weight], usual).backward()  # even if it is the whole batch
    assert weight.grad[2] == pytest.approx(2 * clip, rel=0.05)


def test_only_a_scene_that_is_overconfident_as_a_whole_pays_for_it():
    """An honest scene, one with an outlier, one whose std is half its bias, and an empty sky.

    A Gaussian's square, bounded as the loss bounds it, has a mean of 0.853.
    """
    error = torch.randn(4, 500, generator=torch.Generator().manual_seed(0))
    error[1, 0], error[2], error[3] = 1000, 2, torch.nan
    tof, std = torch.zeros(2000, requires_grad=True), torch.ones(2000, requires_grad=True)
    scenes = Scenes(torch.arange(2000) // 500, [500] * 4)
    loss = overconfidence_loss(tof, std, error.flatten(), torch.ones(2000, dtype=torch.bool), scenes)
    assert loss.tolist() == pytest.approx([0, 0, np.log(2 / (1.25 * 0.853) ** 0.5) ** 2, 0], abs=5e-3)
    loss.sum().backward()
    assert tof.grad is None and (std.grad.view(4, 500)[2] < 0).all() and std.grad.isfinite().all()


def test_a_pack_has_the_losses_of_its_lessons_one_by_one():
    layer, rng = PyramidFilter(200.0, 1.0, learnable=True), np.random.default_rng(0)
    kinds = ("shallow_scan", "few_zones", "open_sky", "rough_planes")
    examples = [next(varied_examples((6, 0), {kind: 1.0})) for kind in kinds]
    module, both = PyramidModule(layer), zip(*(lessons_of(x, layer) for x in examples), strict=True)
    for lessons, loss_of in zip(both, (module._first_loss, module._second_loss), strict=True):
        lessons = sorted((lesson.varied(rng) for lesson in lessons), key=lambda lesson: lesson.memories)
        (pack,) = packed(lessons)
        assert lessons[0].memories < lessons[-1].memories and len(set(pack.shapes)) > 1
        apart = [loss_of(lesson) for lesson in lessons]
        for name, together in loss_of(pack).items():
            torch.testing.assert_close(together, torch.cat([x[name] for x in apart]), rtol=1e-3, atol=1e-4)


def test_a_run_that_is_cut_short_resumes_to_the_same_weights(tmp_path, monkeypatch, capsys):
    arguments, step = [*FROM_NOTHING, "trainer.max_epochs=3"], PyramidModule.training_step

    def dying(module, batch, index):
        return step(module, batch, index) if module.global_step < 14 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(PyramidModule, "training_step", dying)
        main(["train", *arguments, f"out={tmp_path / 'killed'}"])
    o3dsp("train", tmp_path / "killed", *arguments)
    assert "Resuming after epoch 1" in capsys.readouterr().out
    o3dsp("train", tmp_path / "whole", *arguments)
    assert_same(weights(tmp_path / "killed").values(), weights(tmp_path / "whole").values())


def test_random_weights_learn_a_lesson():
    layer = PyramidFilter(200.0, 1.0, weights=None, learnable=True)
    truth = torch.from_numpy(step_scene(16, 16) / 12.5).float()
    state = layer.advance(real_photons(truth.numpy(), 0.1, 0.2, 200))
    unknown, none = torch.full((256,), torch.nan), torch.zeros(256)
    labels = Labels(truth.flatten(), none, unknown, none, unknown, unknown, none, none, unknown)
    module, optimizer = PyramidModule(layer), torch.optim.Adam(layer.parameters(), 0.003)
    assert (layer.estimate(state).std > 1).all()
    example = Example(folded(state, layer.sensor(state), 1.0, "auto"), layer.sensor(state), labels)
    for _ in range(60):  # until about 50, the result swings from step to step
        first, second = lessons_of(example, layer)
        optimizer.zero_grad()
        (module._first_loss(first)["loss"] + module._second_loss(second)["loss"]).sum().backward()
        optimizer.step()
    found = layer.estimate(state)
    assert ((abs(found.tof - truth) < 1) & (found.std < 1)).float().mean() > 0.95


@pytest.mark.slow
def test_two_processes_adapt_together_under_autocast(tmp_path):
    more = [
        "trainer.max_epochs=1",
        "trainer.devices=2",
        "trainer.strategy=ddp",
        "+trainer.precision=bf16-mixed",
    ]
    arguments = ["model=pyramid", "data=varied", *TINY, *more, f"out={tmp_path / 'two'}"]
    subprocess.run(command("train", *arguments), check=True, timeout=240)
    assert json.loads((tmp_path / "two" / "metrics.json").read_text())["ranks"] == 2
    ours, shipped = weights(tmp_path / "two"), PyramidFilter(200.0, 1.0).state_dict()
    assert all(0 < (ours[name] - shipped[name]).abs().max() < 0.1 for name in shipped if "hear" in name)


@pytest.fixture
def echoing(tmp_path):
    """A sensor whose every return has a false twin 9 pulse widths early, brighter than itself."""
    truth = np.kron(np.random.default_rng(0).uniform(40, 180, (5, 4)), np.ones((8, 6)))
    true, false = (
        real_photons(truth - lead, light, 0.05, 300, seed=lead) for lead, light in ((0, 0.1), (9, 0.2))
    )
    np.save(tmp_path / "frames.npy", torch.where(false.isnan(), true, false))
    np.save(tmp_path / "truth.npy", truth)
    return [
        "data=recording",
        f"data.path={tmp_path / 'frames.npy'}",
        "data.gate=[0,200]",
        "sensor.pulse_std=1",
    ]


def test_with_a_truth_it_learns_a_flaw_and_reports_what_it_kept(tmp_path, echoing, capsys):
    more = [
        f"data.truth={tmp_path / 'truth.npy'}",
        "loader.episodes=16",
        "trainer.max_epochs=2",
        "learning.lr=0.003",
    ]
    metrics = o3dsp("train", tmp_path / "out", "model=pyramid", *echoing, *TINY, *more)
    assert metrics["before"]["val/gross"] > 0.7 and metrics["after"]["val/gross"] < 0.2
    events, said = EventAccumulator(str(tmp_path / "out" / "tensorboard")).Reload(), capsys.readouterr().out
    for figure in ("val/fixed_false_surfaces", "val/fixed_missed_surfaces", "val/fixed_coverage", "val/nll"):
        assert figure in said and figure in events.Tags()["tensors"]


def test_a_run_that_does_harm_says_so_and_ends_no_less_safe(tmp_path, echoing, capsys):
    more = "trainer.max_epochs=1", "learning.lr=0.1"
    metrics = o3dsp("train", tmp_path / "out", "model=pyramid", *echoing, *TINY, *more)
    assert "of their change" in capsys.readouterr().out
    for name in (f"val/{source}{figure}" for source in ("", "fixed_") for figure in SAFETY):
        assert metrics["after"][name] <= 1.15 * metrics["before"][name] + 0.003


def test_weights_that_have_lost_a_pane_show_it_and_go_back():
    layer, example = PyramidFilter(200.0, 1.0), next(varied_examples((0, 2, 5), {"veil": 1}))
    assert (example.labels.other < example.labels.tof).any()  # the pane is the fainter
    module = PyramidModule(layer, ("", "fixed_"))

    @torch.no_grad()
    def figures():
        (quality := MapQuality()).update(layer.read(example.state, example.sensor)[1], example.labels)
        return {f"val/fixed_{name}": float(x) for name, x in quality.compute().items()}

    before = figures()
    layer.readout.second.verdict.weight.data[1] = -1  # no candidate but the winner is a surface
    harmed = figures()
    assert harmed["val/fixed_gross"] == before["val/fixed_gross"]
    assert before["val/fixed_missed_nearest"] < 0.1 and harmed["val/fixed_missed_nearest"] > 0.9
    while module.retreat(before, figures()):
        pass
    assert figures()["val/fixed_missed_nearest"] < 0.12


def test_a_folder_of_recordings_trains_and_a_whole_one_is_withheld(tmp_path, capsys):
    for room in range(4):
        truth = step_scene() / 20 + room
        np.save(tmp_path / f"room{room}.npy", cube(truth, 100, 50, seed=room))
        np.save(tmp_path / f"Room{room}_truth.npy", truth + 20 * (room == 3))  # the withheld one's is wrong
    folder = ["model=pyramid", "data=recording", f"data.path={tmp_path}", f"data.truth={tmp_path}"]
    arguments = [*folder, "data.gate=[0,127]", "sensor.pulse_std=1.5", *TINY, "trainer.max_epochs=1"]
    metrics = o3dsp("train", tmp_path / ".out", *arguments)
    assert metrics["before"]["val/gross"] == metrics["after"]["val/gross"] == 1
    (tmp_path / "Room2_truth.npy").unlink()
    assert main(["train", *arguments, f"out={tmp_path / '.again'}"]) == 2
    assert "room2.npy needs one truth" in capsys.readouterr().err


def test_a_truth_that_does_not_fit_is_refused(tmp_path, echoing, capsys):
    for truth, text in ((step_scene(), "shape"), (np.full((40, 24), 900.0), "own unit")):
        np.save(tmp_path / "truth.npy", truth)
        arguments = [
            "model=pyramid",
            *echoing,
            f"data.truth={tmp_path / 'truth.npy'}",
            f"out={tmp_path / 'out'}",
        ]
        assert main(["train", *arguments]) == 2
        assert text in capsys.readouterr().err
