"""The node and an independent rclpy client, as separate processes on a loopback of their own."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import ROOT, command

ISOLATED = ROOT / "scripts" / "isolated"


@pytest.fixture(scope="module", autouse=True)
def needs_ros_and_a_network_of_its_own():
    able = importlib.util.find_spec("rclpy") and subprocess.run([ISOLATED, "true"]).returncode == 0
    if not able and not os.environ.get("CI"):
        pytest.skip("needs rclpy, unshare and ip")


def isolated(*words):
    return subprocess.run([ISOLATED, *map(str, words)], capture_output=True, text=True, timeout=500)


def test_from_photons_to_obstacles_through_every_kind_of_trouble():
    done = isolated(sys.executable, Path(__file__).with_name("ros_client.py"), ROOT / "launch" / "o3dsp.yaml")
    assert done.returncode == 0, done.stderr[-4000:]
    seen = json.loads(done.stdout.splitlines()[-1])
    first = seen.pop("first")
    assert (first.pop("scan"), first.pop("std")) == (
        pytest.approx(2.25, abs=0.04),
        pytest.approx(0.005, abs=0.005),
    )
    assert first.pop("stamp") in range(1000, 1100)
    assert first == {
        "frames": ["front_optical_frame", "front_scan_frame"],
        "dead": True,
        "cloud": [32, 16],
        "period": 2500,
    }
    assert seen.pop("seconds to unknown") > 0.3
    assert seen == {
        "reset": True,
        "failures": 0,
        "SIGTERM": 0,
        "replayed": "lidar_optical_frame",
        "SIGINT": 0,
    }
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["outputs.namespace=/2 lidars"], "ROS does not allow"),
        ([], "period or sensor.pulse_std or sensor.bin_seconds"),
    ],
)
def test_bad_settings_are_refused_at_the_start(arguments, text):
    done = isolated(*command("ros", *arguments))
    assert done.returncode == 2
    assert text in done.stderr.splitlines()[-1]


def test_the_manuals_example(monkeypatch):
    sample = re.search(r"```bash\n(.*?)```", (ROOT / "docs" / "examples.md").read_text("utf-8"), re.DOTALL)[1]
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    done = isolated("bash", "-c", sample)
    assert done.returncode == 0, done.stderr[-4000:]
    nearest = [float(x) for x in re.findall(r"obstacle at (\d\S+) m", done.stdout)]
    assert min(nearest) < 2.6 < 2.9 < max(nearest) < 3.1  # the box, and the wall
