"""A signal loses nothing, and a job that it cuts short does not pass for a finished one."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

from o3dsp_torch.cli import inspect
from o3dsp_torch.cli.main import main
from o3dsp_torch.cli.run import main as run

from helpers import QUIET, o3dsp, photons, step_scene

SMALL = ["model=o3dsp", "data.frames=40", "data.scene.shape=[8,9]", "every=10", *QUIET]


def contents(folder):
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def signal_at(patch, frame, *numbers):
    take = run.take_snapshot

    def taking(source, stream, shown, consumed):
        for number in numbers if consumed == frame else ():
            signal.raise_signal(number)
        return take(source, stream, shown, consumed)

    patch.setattr(run, "take_snapshot", taking)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_run_that_is_cut_short_replaces_nothing(tmp_path, monkeypatch, capsys, number):
    arguments = [*SMALL, "outputs.tensorboard=true", "overwrite=true"]
    o3dsp("run", tmp_path, *arguments)
    signal_at(monkeypatch, 20, number)
    for name in ("partial", "partial-1"):
        before = contents(tmp_path)
        assert main(["run", *arguments, f"out={tmp_path}"]) == 128 + number
        assert {key: x for key, x in contents(tmp_path).items() if not key.startswith(f"{name}/")} == before
        assert np.load(tmp_path / name / "result.npz")["frame"].tolist() == [10, 20]
        assert list((tmp_path / name / "tensorboard").glob("events*"))
        (line,) = capsys.readouterr().err.splitlines()
        assert f"{tmp_path / name} holds 20 of 40 frames" in line


def test_the_same_command_then_counts_each_frame_once(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", photons(step_scene(), 40))
    common = ["model=o3dsp", "data=recording", f"data.path={tmp_path / 'a.npy'}", "every=10", *QUIET]
    out = tmp_path / "out"
    again = [*common, f"state={out / 'state.npz'}", "overwrite=true"]
    for arguments in ([*common, "outputs.state=true"], again):
        with monkeypatch.context() as patch:
            signal_at(patch, 20, signal.SIGTERM)
            assert main(["run", *arguments, f"out={out}"]) == 143
        o3dsp("run", out, *arguments)
    assert json.loads(str(np.load(out / "state.npz")["header"]))["frame"] == 80


def test_a_second_signal_ends_the_run_at_once(tmp_path, monkeypatch):
    signal_at(monkeypatch, 20, signal.SIGTERM, signal.SIGTERM)
    assert main(["run", *SMALL, f"out={tmp_path / 'out'}"]) == 143
    assert not (tmp_path / "out").exists()


def test_a_signal_after_the_last_frame_leaves_a_whole_run_and_ends_a_sweep(tmp_path, monkeypatch):
    signal_at(monkeypatch, 40, signal.SIGTERM)
    assert not o3dsp("run", tmp_path / "one", *SMALL)["interrupted"]
    small = [x for x in SMALL if "shape" not in x]
    assert main(["run", "--multirun", *small, "seed=0,1", f"out={tmp_path}"]) == 143
    assert [x.parent.name for x in sorted(tmp_path.glob("*/result.npz"))] == ["0", "one"]


@pytest.mark.parametrize(("target", "status"), [((inspect, "write_json"), 143), ((Path, "replace"), 0)])
def test_any_verb_publishes_all_or_nothing(tmp_path, monkeypatch, target, status):
    np.save(tmp_path / "a.npy", photons(step_scene(), 60))
    real, out = getattr(*target), tmp_path / "out"
    monkeypatch.setattr(*target, lambda *given: (signal.raise_signal(signal.SIGTERM), real(*given))[1])
    assert main(["inspect", str(tmp_path / "a.npy"), f"out={out}"]) == status
    assert out.exists() == (out / "inspect.png").exists() == (status == 0)
