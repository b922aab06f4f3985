import os
import re
import subprocess
import sys

import pytest
from mcap_ros2.reader import read_ros2_messages

from helpers import ROOT, shared


def script(name, *arguments):
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / f"{name}.py", *map(str, arguments)],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_from_a_camera_process_to_a_bag_and_the_nearest_obstacle(tmp_path):
    distances = numbers(r"at ([\d.]+) m", script("nearest_obstacle", tmp_path / "bag"))
    assert distances == pytest.approx([5 - 0.25 * k for k in range(1, 13)], abs=0.15)
    assert len(list(read_ros2_messages(next((tmp_path / "bag").glob("*.mcap"))))) == 6 * 12 + 1


def test_a_network_trains_through_the_layer():
    report = script("train_through_layer")
    before, after = numbers(r"accuracy (\d+)%", report)
    assert before < 70 < 90 < after
    assert len(set(numbers(r"stay_prob=([\d.]+)", report))) == 2


@pytest.mark.slow
def test_the_pyramids_features_segment_moving_figures_best(tmp_path):
    report = script("segment_figures", f"out={tmp_path}", "scenes=96", "epochs=6")
    histogram, o3dsp, _, features = numbers(r"IoU ([\d.]+)", report)
    assert features > max(histogram, o3dsp, 0.3)
    assert len(list(tmp_path.glob("*/version_0/events*"))) == 4


@pytest.mark.slow
@pytest.mark.slow
def test_a_short_soak_keeps_its_accuracy_and_its_memory():
    report = script("soak", "--frames", 100_000, "--scene", "dim")
    assert max(numbers(r"([\d.]+)%", report.splitlines()[0])) < 0.5
    early, late = numbers(r"([\d.]+) MB", report)
    assert late < early + 20


@pytest.mark.slow
def test_the_study_shows_that_the_pyramids_memories_and_messages_matter():
    memories, messages, *_ = numbers(r"gross x([\d.]+)", script("study_pyramid", "--scenes", 2))
    assert min(memories, messages) > 1.2


@pytest.mark.slow
def test_on_real_photons_the_pyramid_matches_the_tuned_histogram():
    files = {
        "mit_face/data_face.mat": 34,
        "mit_two_layer/two_layer.mat": 35,
        "ustc_k11/21km_K11_night.mat": 500,
    }
    report = script("held_out_photons", *(f"{shared(name)}:{width}" for name, width in files.items()))
    theirs = numbers(r"histogram ([\d.]+)%", report)
    assert len(theirs) == 3
    for pattern, share in ((r"pyramid ([\d.]+)%", 0.99), (r"pyramid \S+ \(([\d.]+)% from frames", 0.995)):
        assert all(a > share * b for a, b in zip(numbers(pattern, report), theirs, strict=True))


@pytest.mark.skipif(os.name != "posix", reason="the scripts need bash")
@pytest.mark.parametrize("status", [0, 1])
def test_the_demo_installs_quietly_and_shows_pips_words_only_when_it_fails(tmp_path, status):
    programs = {"python": f'seq -f "pip says %g" 100; exit {status}', "o3dsp": 'echo "$@"'}
    (tmp_path / "bin").mkdir()
    for name, text in programs.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    def demo(*arguments):
        environment = os.environ | {"VENV": str(tmp_path)}
        return subprocess.run(
            [ROOT / "scripts" / "demo", *arguments], env=environment, capture_output=True, text=True
        )

    done = demo("out=a b")
    assert done.returncode == status
    assert ("pip says 100" in done.stderr) == bool(status)
    assert (tmp_path / "install.log").read_text().count("pip says") == 100
    if not status:
        assert len(done.stderr.splitlines()) == 2
        assert done.stdout.endswith("run experiment=demo out=a b\n")
        assert demo("data=recording").stdout == "run data=recording\n"
