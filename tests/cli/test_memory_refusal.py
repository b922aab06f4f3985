"""A run that cannot fit is refused in one line."""

import re
import subprocess
import sys

import pytest
import torch

from o3dsp_torch.cli.main import main
from o3dsp_torch.cli.parts import memory
from o3dsp_torch.cli.run import main as run

from helpers import QUIET, command, o3dsp, python

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells what is free")


@linux
def test_three_photons_that_imply_a_huge_image_are_refused_under_4_gb(tmp_path):
    (tmp_path / "t.csv").write_text("row,column,time\n0,0,100\n4000,4000,200\n5,7,150\n")
    limited = ["sh", "-c", 'ulimit -v 4194304 && exec "$@"', "sh"]
    arguments = command("run", "data=recording", "data.path=t.csv", "out=out")
    done = subprocess.run([*limited, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert "GB for 4001x4001 pixels" in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("model", "status"), [("tracker", 2), ("histogram", 2), ("o3dsp", 0)])
def test_the_need_follows_the_filter(tmp_path, monkeypatch, model, status):
    monkeypatch.setattr(memory, "memory_left", lambda _: memory.memory_beside((100, 100), None, 0) + 1e6)
    arguments = ["data.frames=2", "data.scene.shape=[100,100]", *QUIET]
    assert main(["run", f"model={model}", *arguments, f"out={tmp_path}"]) == status


def test_two_filters_must_fit_together(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda _: memory.memory_beside((40, 40), None, 0) + 3e7)
    arguments = ["run", "model=tracker", "data.frames=2", "data.scene.shape=[40,40]", *QUIET]
    assert main([*arguments, "compare=tracker", f"out={tmp_path}"]) == 2
    assert main([*arguments, f"out={tmp_path}"]) == 0


@pytest.mark.parametrize(
    ("arguments", "peak"),
    [
        ("model=pyramid data.scene.shape=[120,160] data.frames=800", 0.92e9),
        ("model=pyramid data.scene.shape=[240,320] data.frames=600 maps=4", 2.13e9),
        ("model=o3dsp data.scene.shape=[240,320] data.frames=1900 every=16", 0.88e9),
    ],
)
def test_a_run_is_refused_with_no_more_than_its_measured_peak(tmp_path, monkeypatch, capsys, arguments, peak):
    monkeypatch.setattr(memory, "memory_left", lambda _: peak)
    assert main(["run", *arguments.split(), f"out={tmp_path}"]) == 2
    assert float(re.search(r"needs about (\S+) GB", capsys.readouterr().err)[1]) < 1.3 * peak / 1e9


_WITH_JUST_ENOUGH = """
import resource
from o3dsp_torch.cli.parts import memory
from o3dsp_torch.cli.parts import models
from o3dsp_torch.cli.main import main
def check(layer, shape, bins, beside):
    resource.setrlimit(resource.RLIMIT_AS, (2**32, -1))
    left = memory.memory_left(memory._RESERVED + memory._RESERVED_BY_THREAD)
    spare = left - beside - memory.memory_needed(layer, shape, bins)
    resource.setrlimit(resource.RLIMIT_AS, (int(2**32 - spare + 5e6), -1))
    memory.check_memory(layer, shape, bins, beside)
models.check_memory = check
assert main("run model=pyramid data.scene.shape=[120,160] data.frames=600 maps=4 threads=1".split()) == 0
"""


@linux
@pytest.mark.slow
def test_a_run_that_only_just_passes_the_check_finishes(tmp_path):
    assert "warning" not in python(_WITH_JUST_ENOUGH, cwd=tmp_path)


def test_a_default_that_does_not_fit_gives_way_to_the_tracker_with_a_note(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(memory, "memory_left", lambda _: memory.memory_beside((40, 40), None, 0) + 6e7)
    arguments = ["data.frames=2", "data.scene.shape=[40,40]", *QUIET]
    assert o3dsp("run", tmp_path / "default", *arguments)["model"] == "SurfaceTracker"
    assert "so the slower tracker runs in its place" in capsys.readouterr().out
    assert main(["run", "model=pyramid", *arguments, f"out={tmp_path / 'named'}"]) == 2
    assert "model=tracker" in capsys.readouterr().err


@linux
@pytest.mark.parametrize(
    ("group", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")]
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, group, file):
    files = {
        "meminfo": "MemAvailable: 9000 kB\nSwapFree: 0 kB\n",
        "self/status": "RssAnon:\t1000 kB\n",
        "self/cgroup": f"{group}\n",
        "job/step/memory.max": "max\n",
        file: f"{3000 * 1024}\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("o3dsp_torch.memory._PROC", tmp_path)
    monkeypatch.setattr("o3dsp_torch.memory._GROUPS", tmp_path)
    assert memory.memory_left() == 2000 * 1024


def test_an_allocation_that_fails_later_is_one_line_and_other_faults_are_not_hidden(monkeypatch, capsys):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    monkeypatch.setattr(run, "main", lambda _: torch.empty(2**60, dtype=torch.uint8))
    assert main(["run"]) == 2
    assert "not enough memory for this; use fewer pixels" in capsys.readouterr().err
    monkeypatch.setattr(run, "main", lambda _: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        main(["run"])
