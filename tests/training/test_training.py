import json
import pickle
import subprocess
import time

import lightning
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from o3dsp_torch import O3DSP, Estimate, InputError, Pulse, SurfaceTracker, load_filter
from o3dsp_torch.benchmarks import accuracy
from o3dsp_torch.cli.main import main
from o3dsp_torch.data.modules import SimulatedData
from o3dsp_torch.simulation.scenes import Head
from o3dsp_torch.training.metrics import RangeAccuracy, Surprise
from o3dsp_torch.training.module import FilterModule

from helpers import PERIOD, QUIET, STD, assert_same, command, o3dsp, photons, shared, step_scene

TINY = [
    "data.frames=20",
    "data.scene.shape=[10,10]",
    "loader.chunk=10",
    "loader.sequences=2",
    "loader.val_sequences=1",
    "learning.window=3",
    "progress=false",
    "threads=1",
]


def weights(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)["o3dsp_torch"]["weights"]


def test_metrics_have_their_textbook_values_and_add_up():
    metric = RangeAccuracy(pulse_std=10.0)
    one = torch.ones(1, 3)
    metric.update(Estimate(torch.tensor([[110.0, 75, 400]]), 6 * one, one, one), torch.full((1, 3), 100.0))
    metric.update(
        Estimate(100 * one, one, one, torch.tensor([[0.0, 1, 1]])),
        torch.tensor([[torch.inf, torch.inf, torch.nan]]),
    )
    expected = {
        "rmse": np.sqrt((100 + 625 + 90_000) / 3),
        "gross": 2 / 5,
        "fine": np.sqrt(7.25 / 2),
        "coverage": 0.5,
        "precision": 0.75,
        "recall": 1,
    }
    assert {name: float(value) for name, value in metric.compute().items()} == pytest.approx(expected)


def test_metrics_keep_counting_where_a_float32_would_stop():
    metric = Surprise()
    metric.update(torch.tensor(-(2.0**25)), torch.tensor(2**25))
    for _ in range(1000):
        metric.update(torch.tensor(-1.5), torch.tensor(1))
    assert metric.compute().item() - 1 == pytest.approx(500 / (2**25 + 1000), rel=0.02)


@pytest.mark.filterwarnings("ignore:.*(barebones|LeafSpec)")
@pytest.mark.parametrize(("accumulated", "steps"), [(1, 28), (4, 8)])
def test_the_learning_rate_ends_at_a_hundredth_of_its_peak(accumulated, steps):
    module = FilterModule(O3DSP(PERIOD, STD, learnable=True), window=1, lr=0.05)
    data = SimulatedData(Head((4, 4)), Pulse.gaussian(STD), frames=1, batch_size=1, sequences=7)
    trainer = lightning.Trainer(
        max_epochs=4, accumulate_grad_batches=accumulated, limit_val_batches=0, barebones=True, devices=1
    )
    trainer.fit(module, data)
    assert trainer.global_step == steps
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.0005)


def test_the_graph_does_not_grow_with_the_sequence():
    module, sizes = FilterModule(O3DSP(PERIOD, STD, learnable=True), window=4), []
    for count, first in ((8, True), (400, False), (8, False)):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor, saved=saved: saved.append(tensor.numel()) or tensor, lambda tensor: tensor
        ):
            module._loss(
                {
                    "frames": photons(step_scene(), count)[None],
                    "first": first,
                    "period": PERIOD,
                    "motion": None,
                }
            ).backward()
        sizes.append(sum(saved))
    assert sizes[0] == sizes[1] == sizes[2] > 0


@pytest.fixture(scope="module")
def recovered(tmp_path_factory):
    out = tmp_path_factory.mktemp("recover")
    return out, o3dsp("train", out, "experiment=train/recover", "progress=false")


def test_self_supervision_recovers_the_pulse_and_the_walk(recovered):
    learned = recovered[1]["learned"]
    assert learned["pulse_std"] == pytest.approx(200**0.5, rel=0.1)
    assert 2 < learned["walk_variance"] < 8


def test_tensorboard_shows_values_images_a_cloud_and_hparams(recovered):
    log = EventAccumulator(str(recovered[0] / "tensorboard"))
    log.Reload()
    tags = set(log.Tags()["tensors"])
    assert {
        "train/loss",
        "val/rmse",
        "val/coverage",
        "learned/pulse_std",
        "maps/range",
        "maps/error",
        "maps/uncertainty",
    } <= tags
    assert {"point_cloud_VERTEX", "_hparams_/session_start_info"} <= tags


def test_a_learned_width_stays_with_its_sensor_and_the_rest_transfers(recovered, tmp_path):
    path, learned = recovered[0] / "model.ckpt", recovered[1]["learned"]
    assert load_filter(path, 1500.0, 99.0).current_values() == pytest.approx(learned)
    other = load_filter(path, 9000.0, 2 * learned["pulse_std"]).current_values()
    assert other == pytest.approx(
        learned | {"pulse_std": 2 * learned["pulse_std"], "walk_variance": 4 * learned["walk_variance"]},
        rel=1e-3,
    )
    trained, untrained = (
        o3dsp("run", tmp_path / name, "data=walk", *QUIET, *more)
        for name, more in (("a", [f"model.checkpoint={path}"]), ("b", ["model=o3dsp"]))
    )
    assert (trained["model"], trained["backend"]) == ("O3DSP", "fused")
    assert trained["accuracy"]["gross"] < 0.5 * untrained["accuracy"]["gross"]


@pytest.mark.slow
def test_training_improves_the_likelihood_of_the_faces_withheld_photons(tmp_path):
    face = shared("mit_face/data_face.mat")
    metrics = o3dsp(
        "train", tmp_path, "data=recording", f"data.path={face}", "trainer.max_epochs=2", "progress=false"
    )
    assert metrics["after"]["val/nll"] < metrics["before"]["val/nll"] - 0.05


def test_the_shipped_settings_beat_the_papers_on_unseen_scenes():
    trained, paper = [], []
    for _, trial in accuracy.random_trials(seed=7, count=16):
        trained.append(trial.score(trial.maps(load_filter("o3dsp", trial.period, 1.0))))
        paper.append(trial.score(accuracy.with_paper_settings(trial)))
    assert accuracy.summary(trained)["gross"] < 0.95 * accuracy.summary(paper)["gross"]


@pytest.mark.parametrize(
    "more",
    [
        ["learning.loss=supervised"],
        ["learning.loss=likelihood"],
        ["data.bins=64", "data.exposure=30", "data.frames=4", "data.conditions.fog=0.01"],
    ],
)
def test_the_tracker_trains(tmp_path, more):
    o3dsp("train", tmp_path, "model=tracker", *TINY, "trainer.max_epochs=1", "learning.lr=0.001", *more)
    trained = SurfaceTracker(PERIOD, STD, weights=tmp_path / "model.ckpt")
    assert not torch.equal(trained.readout.encode.weight, SurfaceTracker(PERIOD, STD).readout.encode.weight)
    assert trained.scan(photons(step_scene(), 5))[0].tof.isfinite().all()


def test_a_killed_run_resumes_exactly(tmp_path, capsys):
    arguments = [*TINY, "trainer.max_epochs=30"]
    process = subprocess.Popen(command("train", *arguments, f"out={tmp_path / 'killed'}"))
    while not (tmp_path / "killed" / "last.ckpt").exists():
        assert process.poll() is None
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert main(["train", *arguments, "learning.lr=0.2", f"out={tmp_path / 'killed'}"]) == 2
    assert "another learning.lr" in capsys.readouterr().err
    o3dsp("train", tmp_path / "killed", *arguments)
    assert "Resuming after epoch" in capsys.readouterr().out
    o3dsp("train", tmp_path / "whole", *arguments)
    assert_same(weights(tmp_path / "killed").values(), weights(tmp_path / "whole").values())
    assert main(["train", *arguments, f"out={tmp_path / 'whole'}"]) == 2


@pytest.mark.slow
def test_two_processes_train_together(tmp_path):
    arguments = [*TINY, "trainer.max_epochs=2"]
    subprocess.run(
        command("train", *arguments, "trainer.devices=2", "trainer.strategy=ddp"),
        cwd=tmp_path,
        check=True,
        timeout=240,
    )
    (out,) = (tmp_path / "runs").iterdir()
    assert json.loads((out / "metrics.json").read_text())["ranks"] == 2
    o3dsp("train", tmp_path / "alone", *arguments)
    assert weights(out)["walk.raw"] != weights(tmp_path / "alone")["walk.raw"]


@pytest.mark.slow
def test_a_joblib_sweep(tmp_path):
    sweep = [
        "--multirun",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "learning.lr=0.01,0.1",
        "out=a sweep, é",
    ]
    subprocess.run(
        command("train", *TINY, "trainer.max_epochs=1", *sweep), cwd=tmp_path, check=True, timeout=240
    )
    assert (
        weights(tmp_path / "a sweep, é" / "0")["walk.raw"]
        != weights(tmp_path / "a sweep, é" / "1")["walk.raw"]
    )


class Marks:
    """Unpickling this would create a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_foreign_checkpoints_are_refused_and_never_unpickled(tmp_path):
    (tmp_path / "pickle.ckpt").write_bytes(pickle.dumps(Marks(tmp_path / "ran"), protocol=2))
    torch.save({"o3dsp_torch": {"version": 99}}, tmp_path / "newer.ckpt")
    torch.save({"state_dict": {}}, tmp_path / "other.ckpt")
    for name, text in (
        ("pickle", "more than tensors"),
        ("newer", "upgrade"),
        ("other", "no o3dsp_torch filter"),
        ("absent", "no such"),
    ):
        with pytest.raises(InputError, match=text):
            load_filter(tmp_path / f"{name}.ckpt", PERIOD, STD)
    assert not (tmp_path / "ran").exists()


def test_overwriting_keeps_the_earlier_results_until_the_run_has_finished(tmp_path, monkeypatch):
    arguments = [*TINY, "trainer.max_epochs=1"]
    o3dsp("train", tmp_path, *arguments)
    earlier = {name: (tmp_path / name).read_bytes() for name in ("model.ckpt", "metrics.json", "last.ckpt")}
    events = next((tmp_path / "tensorboard").glob("events*"))

    def fail(*_):
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(FilterModule, "training_step", fail)
        assert main(["train", *arguments, "seed=1", "overwrite=true", f"out={tmp_path}"]) == 2
    for name, content in earlier.items():
        assert (tmp_path / name.replace("last", "previous")).read_bytes() == content
    o3dsp("train", tmp_path, *arguments, "seed=1")
    assert (tmp_path / "model.ckpt").read_bytes() != earlier["model.ckpt"]
    assert not events.exists()
    assert {path.name for path in tmp_path.iterdir()} == {*earlier, "tensorboard", "train_config.yaml"}
