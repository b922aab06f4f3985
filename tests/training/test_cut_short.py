"""Training that meets a signal, a full disk, a rival or a lost rank."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from o3dsp_torch.cli.main import main
from o3dsp_torch.training.module import FilterModule

from helpers import command, o3dsp

TINY = [
    "data.frames=10",
    "data.scene.shape=[8,8]",
    "loader.chunk=10",
    "loader.sequences=2",
    "loader.val_sequences=1",
    "learning.window=2",
    "progress=false",
    "threads=1",
]
SHORT, DDP = [*TINY, "trainer.max_epochs=2"], ["trainer.devices=2", "trainer.strategy=ddp"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, flock or a limit on files")


def in_second_epoch(patch, act):
    patch.setattr(FilterModule, "on_train_epoch_start", lambda self: self.current_epoch == 1 and act())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_is_no_success_and_the_same_command_resumes(tmp_path, monkeypatch, capsys, number):
    with monkeypatch.context() as patch:
        in_second_epoch(patch, lambda: signal.raise_signal(number))
        assert main(["train", *SHORT, f"out={tmp_path}"]) == 128 + number
    (line,) = capsys.readouterr().err.splitlines()
    assert "the same command resumes" in line
    assert o3dsp("train", tmp_path, *SHORT)["steps"] == 4
    assert "Resuming after epoch 1" in capsys.readouterr().out


@linux
@pytest.mark.parametrize("overwrite", ["false", "true"])
def test_a_folder_in_use_is_refused(tmp_path, monkeypatch, capsys, overwrite):
    statuses = []

    def rival():
        monkeypatch.undo()
        statuses.append(main(["train", *SHORT, f"overwrite={overwrite}", f"out={tmp_path}"]))

    in_second_epoch(monkeypatch, rival)
    assert o3dsp("train", tmp_path, *SHORT)["steps"] == 4
    assert statuses == [2]
    assert "another run is at work" in capsys.readouterr().err


def test_a_full_disk_or_a_kill_at_the_start_does_not_bar_the_same_command(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    o3dsp("train", tmp_path, *SHORT)
    before, again = set(tmp_path.iterdir()), [*SHORT, "overwrite=true"]
    with monkeypatch.context() as patch:
        patch.setattr(OmegaConf, "save", full)
        assert main(["train", *again, f"out={tmp_path}"]) == 2
    assert "free some space" in capsys.readouterr().err
    assert set(tmp_path.iterdir()) == before
    (tmp_path / "last.ckpt").replace(tmp_path / "previous.ckpt")
    o3dsp("train", tmp_path, *again)
    (tmp_path / "previous.ckpt").write_text("mine")
    assert main(["train", *again, f"out={tmp_path}"]) == 2
    assert (tmp_path / "previous.ckpt").read_text() == "mine"


@contextmanager
def files_of_at_most(size):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@linux
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("size", [4000, 10**5])
def test_a_write_that_fails_is_one_line(tmp_path, capsys, size):
    """TensorBoard's log reaches the lower limit first, and a checkpoint the higher."""
    arguments = [*TINY, "model=tracker", "data.frames=4", "learning.optimizer=soap", "trainer.max_epochs=1"]
    o3dsp("train", tmp_path / "compiled", *arguments)
    with files_of_at_most(size):
        status = main(["train", *arguments, f"out={tmp_path / 'out'}"])
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 2
    assert "File too large" in line
    assert (tmp_path / "out" / "tensorboard").exists()


@linux
@pytest.mark.slow
@pytest.mark.parametrize(("rank", "number", "status"), [(0, 15, 143), (1, 9, 2), (0, 9, -9)])
def test_no_rank_waits_for_one_that_has_ended(tmp_path, rank, number, status):
    arguments = command("train", *TINY, *DDP, "trainer.max_epochs=10000", f"out={tmp_path}")
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as first:
        try:
            while not (tmp_path / "last.ckpt").exists():
                assert first.poll() is None
                time.sleep(0.05)
            (second,) = Path(f"/proc/{first.pid}/task/{first.pid}/children").read_text().split()
            os.kill((first.pid, int(second))[rank], number)
            said = first.communicate(timeout=30)[1]  # the pipe stays open while either lives
        finally:
            first.kill()
    assert first.returncode == status
    assert status < 0 or ("the same command resumes" in said and "Traceback" not in said)


@pytest.mark.slow
def test_a_sweep_of_runs_with_two_ranks(tmp_path):
    sweep = command("train", "--multirun", *SHORT, *DDP, "learning.lr=0.01,0.1", "out=a sweep")
    subprocess.run(sweep, cwd=tmp_path, check=True, timeout=240)
    a, b = (json.loads((tmp_path / "a sweep" / k / "metrics.json").read_text()) for k in "01")
    assert a["ranks"] == b["ranks"] == 2
    assert a["learned"] != b["learned"]
