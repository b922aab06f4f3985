"""Work that was begun with a release goes on. `past_work.py` wrote these files with that release's code."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory

from o3dsp_torch import InputError, PyramidFilter, SurfaceTracker, load_filter, load_state, save_filter
from o3dsp_torch.cli.config import compose
from o3dsp_torch.cli.main import main
from o3dsp_torch.migrations import pickling

from helpers import PERIOD, ROOT, STD, o3dsp
from past_work import PYRAMID_RUN, RUNS, TRAININGS, maps_of, model_and_optimiser, train_step

STORED = ROOT / "tests" / "stored"
CLOSE = {"rtol": 1e-3, "atol": 1e-4}
each_release = pytest.mark.parametrize("release", ["v1", "v2"])


def stored(release, name):
    return (load_filter if name == "layers" else torch.load)(STORED / release / "work" / f"{name}.pt")


@pytest.fixture
def work(release, tmp_path, monkeypatch):
    """A copy of the user's folder, as the working directory."""
    shutil.copytree(STORED / release, tmp_path / release)
    monkeypatch.chdir(tmp_path / release / "work")
    return tmp_path / release / "work"


def assert_gives(maps, answers):
    torch.testing.assert_close({name: maps[name] for name in answers}, answers, **CLOSE)


@each_release
def test_a_model_and_its_optimiser_train_on_as_they_would_have(release):
    model, saved = model_and_optimiser()[0], stored(release, "training")
    with pytest.warns(match="optimiser anew") if release == "v1" else nullcontext():
        model.load_state_dict(saved["model"])
    optimiser = torch.optim.Adam(model.parameters())
    optimiser.load_state_dict(saved["optimiser"])
    answers = stored(release, "answers")
    outputs = torch.stack([train_step(model, optimiser, answers["frames"]) for _ in range(3)])
    torch.testing.assert_close(outputs, answers["outputs"], **CLOSE)


@each_release
@torch.no_grad()
def test_weights_give_the_maps_that_they_gave(release):
    model, answers = model_and_optimiser()[0].requires_grad_(False), stored(release, "answers")
    model.load_state_dict(stored(release, "training")["model"])
    assert_gives(maps_of(model["tracker"], answers["frames"]), answers["maps"]["tracker"])


@each_release
@torch.no_grad()
def test_whole_layers_give_their_maps_and_can_be_saved_again(release, tmp_path):
    layers, answers = stored(release, "layers"), stored(release, "answers")
    torch.save(layers, tmp_path / "again.pt")
    for name, layer in (*layers.items(), *load_filter(tmp_path / "again.pt").items()):
        layer.load_state_dict(layer.state_dict())
        if name == "sequential":
            assert_gives({"output": layer(answers["frames"][None])}, answers["maps"][name])
        else:
            assert_gives(maps_of(layer, answers["frames"]), answers["maps"][name])
            assert layer.estimate(layer.forward_counts(torch.ones(6, 8, 50))).tof.isfinite().all()


def test_a_whole_layer_of_a_later_release_is_refused(tmp_path):
    layer = SurfaceTracker(PERIOD, STD)
    layer._pickle_version += 1
    torch.save(layer, tmp_path / "later.pt")
    with pytest.raises(InputError, match="upgrade o3dsp_torch"):
        load_filter(tmp_path / "later.pt")


class Trap(torch.nn.Module):
    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_whole_layer_runs_none_of_its_files_code(tmp_path):
    trap = Trap()
    trap.path = tmp_path / "sprung"
    torch.save(torch.nn.Sequential(PyramidFilter(PERIOD, STD), trap), tmp_path / "model.pt")
    with pytest.raises(InputError, match="could run any code"):
        load_filter(tmp_path / "model.pt")
    assert not trap.path.exists()


def test_a_whole_layer_keeps_its_own_sensor(tmp_path):
    torch.save(PyramidFilter(PERIOD, STD, 0.5), tmp_path / "layer.pt")
    assert load_filter(tmp_path / "layer.pt", PERIOD, STD).motion == 0.5
    with pytest.raises(InputError, match="save_filter"):
        load_filter(tmp_path / "layer.pt", 2 * PERIOD, STD)
    with pytest.raises(InputError, match="give period"):
        load_filter("pyramid")


@torch.no_grad()
def test_a_trusted_pickle_of_the_first_release_opens_by_its_old_names():
    layers = torch.load(STORED / "v1" / "work" / "layers.pt", weights_only=False, pickle_module=pickling)
    answers = stored("v1", "answers")
    assert_gives(maps_of(layers["o3dsp"], answers["frames"]), answers["maps"]["o3dsp"])


@torch.no_grad()
def test_what_the_second_release_made_of_the_firsts_weights_stays_within_reach(tmp_path):
    answers, old = stored("v2", "answers"), stored("v2", "layers")["old_weights"]
    torch.save(old.state_dict(), tmp_path / "weights.pt")
    save_filter(tmp_path / "old.ckpt", old)
    loaded = SurfaceTracker(PERIOD, pulse=old.pulse)
    loaded.load_state_dict(torch.load(tmp_path / "weights.pt"))
    for tracker in (loaded, load_filter(tmp_path / "old.ckpt", PERIOD, pulse=old.pulse, motion=old.motion)):
        assert_gives(maps_of(tracker, answers["frames"]), answers["maps"]["old_weights"])


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@each_release
def test_a_killed_training_run_resumes(work, release, capsys):
    out, arguments = work / "killed_o3dsp", TRAININGS["o3dsp"].split()
    before = torch.load(out / "last.ckpt")
    assert main(["train", *arguments, "learning.lr=0.3", f"out={out}"]) == 2
    assert "another learning.lr" in capsys.readouterr().err
    metrics, printed = o3dsp("train", out, *arguments), capsys.readouterr().out
    assert "Resuming after epoch 1" in printed
    assert "warning" not in printed
    assert metrics["steps"] == 2 * before["global_step"]
    after = load_filter(out / "model.ckpt", PERIOD, STD).state_dict()
    moves = [(after[key] - x).abs().max() for key, x in before["o3dsp_torch"]["weights"].items()]
    assert 0 < max(moves) < 0.2
    moments = torch.load(out / "last.ckpt")["optimizer_states"][0]["state"].values()
    assert {int(x["step"]) for x in moments} == {metrics["steps"]}
    if release == "v2":  # the first release drew other scenes from the same seed
        unbroken = json.loads((work / "finished" / "metrics.json").read_text())
        assert metrics["learned"] == pytest.approx(unbroken["learned"], rel=1e-3)


@pytest.mark.parametrize("release", ["v1"])
def test_the_weights_of_a_trackers_killed_run_train_on(work):
    start, arguments = work / "killed_tracker" / "last.ckpt", TRAININGS["o3dsp"].split()
    o3dsp("train", work / "on", *arguments, "model=tracker", f"model.checkpoint={start}", "learning.lr=1e-4")
    before, after = (
        load_filter(x, PERIOD, STD).readout.encode.weight for x in (start, work / "on" / "model.ckpt")
    )
    assert 0 < (after - before).abs().max() < 0.01


@each_release
def test_a_finished_training_run_is_replaced_only_when_asked(work):
    arguments = [*TRAININGS["o3dsp"].split(), "trainer.max_epochs=1"]
    assert main(["train", *arguments, "out=finished"]) == 2
    assert o3dsp("train", work / "finished", *arguments, "overwrite=true")["steps"] == 4
    assert not list(work.glob("finished/*-1.*"))


def messages(folder):
    with (folder / "bag" / "bag.mcap").open("rb") as file:
        found = make_reader(file, decoder_factories=[DecoderFactory()]).iter_decoded_messages()
        return {(x.channel.topic, x.message.log_time): x.decoded_message for x in found}


def assert_same_run(new, old):
    result = np.load(new / "result.npz")
    for name, expected in np.load(old / "result.npz").items():
        np.testing.assert_allclose(result[name], expected, **CLOSE, err_msg=name)
    assert sorted(x.name for x in new.glob("ply/*")) == sorted(x.name for x in old.glob("ply/*"))
    assert not (new / "report.html").exists()
    if (old / "bag").exists():
        now, then = messages(new), messages(old)
        assert now.keys() >= then.keys()
        for key in filter(lambda key: hasattr(then[key], "data"), then):
            assert now[key].width == then[key].width
            later, earlier = (np.frombuffer(bytes(x[key].data), "<f4") for x in (now, then))
            later = later[: len(earlier)]  # the first release's cloud had one surface
            # Today's bag calls less free, and leaves out guesses.
            kept = ~np.isnan(later)
            np.testing.assert_allclose(later[kept], earlier[kept], **CLOSE, err_msg=key[0])
            assert kept.sum() > np.isfinite(earlier).sum() / 2


@pytest.mark.parametrize(("release", "name"), [("v1", "scene"), ("v2", "scene"), ("v2", "cube")])
def test_a_saved_config_gives_the_results_that_it_gave(work, name):
    o3dsp("run", work / "again", "--config-dir", work, f"+{name}@_global_=run_config")
    assert_same_run(work / "again", work / name)


@pytest.mark.parametrize("release", ["v1"])
def test_the_first_releases_cube_is_now_one_histogram_with_the_same_ranges(work):
    o3dsp("run", work / "again", "--config-dir", work, "+cube@_global_=run_config")
    now, then = (np.load(work / name / "result.npz") for name in ("again", "cube"))
    assert now["in_histograms"] and not (work / "again" / "report.html").exists()
    assert np.median(np.abs(now["tof"][-1, 2:] - then["tof"][-1, 2:])) < 0.5


@pytest.mark.parametrize("release", ["v1"])
def test_the_command_line_overrules_a_saved_config(work):
    config = compose("run", ["+cube@_global_=run_config", "outputs.report=true"], str(work))
    assert (config.outputs.report, config.data.keep_reflection) == (True, True)


@pytest.mark.parametrize("release", ["v2"])
def test_a_command_that_names_a_trackers_files_needs_no_model(work):
    """The tracker was the default when these were written."""
    arguments = [*RUNS["cube"].split(), "outputs.report=false"]
    for name, given in (("state", "cube/state.npz"), ("model.weights", "../tracker.ckpt")):
        metrics = o3dsp("run", work / name, *arguments, f"{name}={given}")
        assert metrics["model"] == "SurfaceTracker"
        assert np.abs(np.load(work / name / "result.npz")["tof"][-1, 2:] - 45).max() < 1.5
    assert np.load(work / "state" / "result.npz")["frame"].tolist() == [2]


@pytest.mark.parametrize("backend", ["torch", "fused"])
@torch.no_grad()
def test_a_tuned_pyramids_checkpoint_and_state_give_their_maps_and_go_on(backend):
    folder, answers = STORED / "v3" / "work", stored("v3", "answers")
    layer = load_filter(folder / "pyramid.ckpt", PERIOD, STD, backend=backend)
    state, frame = load_state(folder / "pyramid_state.npz", layer)
    assert frame == 260
    assert_gives(layer.all_maps(state, features=True), answers["maps"]["state"])
    assert_gives(layer.all_maps(layer.advance(answers["frames"][20:90], state)), answers["maps"]["resumed"])
    shipped = load_filter("pyramid", PERIOD, STD).estimate(state)
    assert not torch.allclose(shipped.std, answers["maps"]["state"]["std"], rtol=0.01)


def test_a_pyramids_bare_weights_give_their_maps_and_train_on_under_an_optimiser_that_was_built_first():
    layer, answers = PyramidFilter(PERIOD, STD, learnable=True), stored("v3", "answers")
    optimiser, weights = torch.optim.Adam(layer.parameters()), stored("v3", "layers")["pyramid"].state_dict()
    layer.load_state_dict(weights)
    maps = layer.all_maps(layer.advance(answers["frames"]))
    assert_gives(maps, answers["maps"]["pyramid"])
    maps["std"].sum().backward()
    optimiser.step()
    assert not torch.equal(layer.readout.second.enter[0].weight, weights["readout.second.enter.0.weight"])


@torch.no_grad()
def test_whole_pyramids_give_their_maps():
    layers, answers = stored("v3", "layers"), stored("v3", "answers")
    assert_gives({"output": layers.pop("sequential")(answers["frames"][None])}, answers["maps"]["sequential"])
    for name, layer in layers.items():
        assert_gives(layer.all_maps(layer.advance(answers["frames"])), answers["maps"][name])


@pytest.mark.parametrize("release", ["v3"])
def test_a_run_with_a_calibrated_profile_and_a_tuned_pyramid_repeats_and_goes_on(work):
    o3dsp("run", work / "again", "--config-dir", work, "+cube@_global_=run_config")
    assert_same_run(work / "again", work / "cube")
    o3dsp("run", work / "on", *PYRAMID_RUN.split(), "state=cube/state.npz")
    result = np.load(work / "on" / "result.npz")
    assert result["frame"].tolist() == [2] and np.abs(result["tof"][-1, 2:] - 45).max() < 1.5
