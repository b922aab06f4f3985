"""The other processes of a DDP run.

Lightning would start them by repeating the command line, which in a sweep names many runs, and would leave
them waiting when the first process ends.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies.launchers import _SubprocessScriptLauncher
from omegaconf import OmegaConf

from ...terminal import say
from ..config import literal, plain, start
from ..schema import Train
from ..signals import Stopped

RESUMES = "the same command resumes after the last whole epoch"
_GRACE = 5.0  # seconds


def _lost(rank: int, status: int) -> str:
    return f"the process of rank {rank} ended with status {status}; {RESUMES}"


def _watch(rank: int, process: subprocess.Popen[bytes], over: threading.Event) -> None:
    """Nothing can wake a thread that waits for a lost rank."""
    if (status := process.wait()) and not over.wait(_GRACE):
        say(f"o3dsp train: {_lost(rank, status)}", file=sys.stderr)
        os._exit(2)


@contextmanager
def other_ranks(trainer: lightning.Trainer, config: Train) -> Iterator[None]:
    """Starts them on this machine, unless torchrun or Slurm has. None outlives the block."""
    launcher = trainer.strategy.launcher
    if (
        not isinstance(launcher, _SubprocessScriptLauncher)
        or (cluster := launcher.cluster_environment).creates_processes_externally
    ):
        yield
        return
    earlier, over, processes = dict(os.environ), threading.Event(), dict[int, subprocess.Popen[bytes]]()
    os.environ.update(
        MASTER_ADDR=cluster.main_address,
        MASTER_PORT=str(cluster.main_port),
        NODE_RANK=str(cluster.node_rank()),
        LOCAL_RANK="0",  # which tells Lightning that they are started
    )
    imports = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    try:
        for rank in range(1, trainer.num_devices):
            process = processes[rank] = subprocess.Popen(
                [sys.executable, "-m", __name__, json.dumps(plain(config))],
                stdin=subprocess.PIPE,
                env={**os.environ, **imports, "LOCAL_RANK": str(rank)},
                start_new_session=True,  # Ctrl-C is for this process, which ends the others
            )
            threading.Thread(target=_watch, args=(rank, process, over), daemon=True).start()
        yield
        for process in processes.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE)
    except RuntimeError as error:  # as torch reports a broken connection
        over.set()
        for rank, process in processes.items():
            with suppress(subprocess.TimeoutExpired):
                if status := process.wait(_GRACE):
                    raise ChildProcessError(_lost(rank, status)) from error
        raise
    finally:
        over.set()
        for process in processes.values():
            process.kill()
            process.communicate()
        if torch.distributed.is_initialized():  # the next run of a sweep forms its own group
            torch.distributed.destroy_process_group()
        os.environ.clear()
        os.environ.update(earlier)


def _end_with_the_first() -> None:
    """Its pipe closes even if it is killed."""
    os.read(0, 1)
    os._exit(1)


def _as_text(section: dict[str, Any]) -> dict[str, Any]:
    return {key: literal(value) if isinstance(value, str) else value for key, value in section.items()}


if __name__ == "__main__":
    from .main import main

    threading.Thread(target=_end_with_the_first, daemon=True).start()
    try:
        start("train", main, OmegaConf.create(json.loads(sys.argv[1], object_hook=_as_text)))
    except Stopped as stop:
        os._exit(stop.status)
