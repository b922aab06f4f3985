import io
import sys
from importlib import metadata

import pytest
from omegaconf import OmegaConf

from o3dsp_torch import errors, terminal
from o3dsp_torch.cli import config
from o3dsp_torch.cli.help import meanings
from o3dsp_torch.cli.main import VERBS, main

from helpers import o3dsp

CHOICES = [("run", f"{group}={name}") for group in ("data", "model") for name in config.group_options(group)]


@pytest.mark.parametrize("arguments", [*((verb,) for verb in VERBS), *CHOICES], ids=" ".join)
def test_every_key_is_explained(arguments):
    keys = config.flattened(OmegaConf.to_container(config.compose(arguments[0], arguments[1:])))
    assert not {key for key in keys if not key.endswith(("_target_", "data.source"))} - set(
        meanings(arguments[0], keys)
    )


def test_help_says_how_to_read_a_file(capsys):
    assert main(["run", "--help"]) == 0
    assert any("data.path" in line and "the file" in line for line in capsys.readouterr().out.splitlines())


def test_one_error_lists_all_that_is_missing(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "rosbags", None)
    assert main(["run", "outputs.ply=true", "outputs.bag=true", f"out={tmp_path}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert all(
        x in line for x in ("sensor.bin_seconds", "sensor.fov_degrees", "sensor.frame_rate", "rosbags>=")
    )


@pytest.mark.parametrize(
    ("origin", "in_checkout"), [(None, False), ('{"vcs_info": {}}', False), ('{"dir_info": {}}', True)]
)
def test_advice_on_an_extra_suits_the_install(monkeypatch, origin, in_checkout):
    monkeypatch.setattr(metadata.PathDistribution, "requires", ["a>=1; extra == 'ros'", "b; extra == 'ros2'"])
    read = metadata.PathDistribution.read_text
    monkeypatch.setattr(
        metadata.PathDistribution, "read_text", lambda x, name: origin if "url" in name else read(x, name)
    )
    advice = errors.how_to_install("ros")
    assert advice.partition(" (")[0].endswith(" 'a>=1'")
    assert ('".[ros]"' in advice) == in_checkout


def test_export_without_onnx_writes_the_rest(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    o3dsp("export", tmp_path, "model=o3dsp", "shape=[3,3]")
    assert "ONNX files are left out" in capsys.readouterr().out
    assert {path.suffix for path in tmp_path.iterdir()} == {".pt2", ".npz", ".json", ".yaml"}


def test_progress_in_a_log_is_plain_lines(monkeypatch):
    monkeypatch.setattr(terminal, "_LOG_SECONDS", 1e-9)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    assert list(terminal.progress(range(3), "Counting", unit=" sheep")) == [0, 1, 2]
    assert log.getvalue().splitlines()[-1].startswith("Counting: 3 of 3 sheep after")
    assert "\r" not in log.getvalue()
