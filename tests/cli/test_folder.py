"""No file of the user's is lost, and no crash costs the earlier results."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from o3dsp_torch import InputError
from o3dsp_torch.cli.main import main
from o3dsp_torch.cli.parts.folder import Results
from o3dsp_torch.outputs import plots

from helpers import QUIET, o3dsp, photons, step_scene

SMALL = [
    "model=o3dsp",
    "data.frames=40",
    "data.scene.shape=[8,9]",
    "sensor.bin_seconds=1e-11",
    "sensor.fov_degrees=30",
    *QUIET,
]


def contents(folder):
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def test_overwriting_spares_what_was_added_or_changed(tmp_path):
    o3dsp("run", tmp_path, *SMALL, "outputs.ply=true")
    mine = {"ply/mesh.ply": b"mine", "ply/0000000016.ply": b"edited", "metrics.json": b"{}"}
    for name, data in mine.items():
        (tmp_path / name).write_bytes(data)
    for ply in ("true", "true", "false"):
        o3dsp("run", tmp_path, *SMALL, f"outputs.ply={ply}", "overwrite=true")
        assert mine.items() <= contents(tmp_path).items()
    assert set(contents(tmp_path)) == {*mine, "metrics-1.json", "result.npz", "run_config.yaml"}


def test_in_a_folder_that_we_never_wrote(tmp_path, capsys):
    np.savez(tmp_path / "result.npz", photons(step_scene(), 60))
    (tmp_path / "run_config.yaml").write_text("mine: 1")
    before = contents(tmp_path)
    o3dsp(
        "run",
        tmp_path,
        "model=o3dsp",
        "data=recording",
        f"data.path={tmp_path / 'result.npz'}",
        "overwrite=true",
        *QUIET,
    )
    assert before.items() <= contents(tmp_path).items()
    assert "tof" in np.load(tmp_path / "result-1.npz")
    assert "result-1.npz" in capsys.readouterr().out


def test_an_earlier_result_that_is_now_an_input_stays(tmp_path):
    o3dsp("run", tmp_path, *SMALL, "every=1")
    before = (tmp_path / "result.npz").read_bytes()
    reading = [
        f"data.path={tmp_path / 'result.npz'}",
        "data.variable=tof",
        "data.axes=NHW",
        "data.empty=none",
    ]
    o3dsp("run", tmp_path, "model=o3dsp", "data=recording", *reading, "overwrite=true", *QUIET)
    assert (tmp_path / "result.npz").read_bytes() == before


def test_a_folder_of_version_1_is_still_ours(tmp_path):
    for name in ("result.npz", "ply/0000000007.ply", "ply/mesh.ply"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("old")
    (tmp_path / "run_config.yaml").write_text('# wrote: ["result.npz", "ply"]\nseed: 0\n')
    o3dsp("run", tmp_path, *SMALL, "overwrite=true")
    assert set(contents(tmp_path)) == {"metrics.json", "result.npz", "run_config.yaml", "ply/mesh.ply"}


def publish(folder, text, overwrite):
    config = OmegaConf.create({"out": str(folder), "overwrite": overwrite})
    with Results(config, "run", ("a", "b")).staged(["log/events*"]) as stage:
        for path in (folder / "log" / f"events{stage.name}", stage / "a", stage / "b", stage / "c" / text):
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("renames", range(5))
def test_the_same_command_runs_again_after_a_kill_at_any_moment(tmp_path, overwrite, renames):
    if overwrite:
        publish(tmp_path, "old", False)
    before, replace, left = contents(tmp_path), Path.replace, iter(range(renames))
    if not (child := os.fork()):
        Path.replace = lambda *paths: (
            replace(*paths) if next(left, None) is not None else os.kill(os.getpid(), 9)
        )
        publish(tmp_path, "new", overwrite)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 9
    assert renames or before.items() <= contents(tmp_path).items()
    publish(tmp_path, "new", overwrite)
    after = {
        name.partition(".")[0]: data
        for name, data in contents(tmp_path).items()
        if "config" not in name and not name.startswith(".partial")
    }
    assert after == dict.fromkeys(["a", "b", "c/new", "log/events"], b"new")
    assert not list(tmp_path.glob(".partial-*/"))
    with pytest.raises(InputError, match="already holds results"):
        publish(tmp_path, "again", False)


def test_a_full_disk_leaves_the_earlier_results(tmp_path, monkeypatch, capsys):
    o3dsp("run", tmp_path, *SMALL)
    before = contents(tmp_path)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(shutil, "copyfileobj", full)
    assert main(["run", *SMALL, "outputs.tensorboard=true", "overwrite=true", f"out={tmp_path}"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_picture_that_fails_costs_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "grid", None)
    metrics = o3dsp("run", tmp_path, *SMALL, "outputs.figure=true")
    assert "summary.png could not be made" in metrics["notes"][-1]
    assert set(contents(tmp_path)) == {"metrics.json", "result.npz", "run_config.yaml"}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("name", [os.fsdecode(b"caf\xe9.npy"), "a\x1b[2J\x07\u202eb\n.npy"])
def test_odd_names_reach_neither_the_terminal_nor_a_picture(tmp_path, capfd, name):
    np.save(tmp_path / name, photons(step_scene(), 60))
    out = tmp_path / f"{name} out"
    o3dsp("run", out, "model=o3dsp", "data=recording", f"data.path={tmp_path / name}")
    assert main(["inspect", str(tmp_path / name), f"out={out}"]) == 0
    assert main(["inspect", str(tmp_path / f"no {name}"), f"out={out}2"]) == 2
    assert {"summary.png", "report.html", "inspect.png"} <= set(contents(out))
    assert json.loads((out / "metrics.json").read_bytes())["source"] == name
    assert "".join(capfd.readouterr()).replace("\n", "").isprintable()


def test_training_does_not_take_a_checkpoint_of_the_users(tmp_path, capsys):
    (tmp_path / "last.ckpt").write_text("mine")
    assert main(["train", "overwrite=true", f"out={tmp_path}"]) == 2
    assert "move it" in capsys.readouterr().err
    assert contents(tmp_path) == {"last.ckpt": b"mine"}
