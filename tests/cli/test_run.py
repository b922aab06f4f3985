import json
import shlex
import signal
import subprocess
import time

import numpy as np
import pytest
import torch
from scipy import io

from o3dsp_torch import O3DSP, PooledHistogram, Pulse
from o3dsp_torch.cli import config
from o3dsp_torch.cli.main import VERBS, main
from o3dsp_torch.cli.parts.models import make_filter
from o3dsp_torch.cli.parts.sources import open_source
from o3dsp_torch.recordings.stack import FrameStack
from o3dsp_torch.resources import shipped

from helpers import PERIOD, QUIET, STD, command, cube, gross, o3dsp, photons, raw_dump, shared, step_scene

SMALL = ["data.frames=100", "data.scene.shape=[20,24]", *QUIET]
FRAMES = photons(step_scene(), 100)
LIVE = ["data=live", "data.raw=princeton_lightwave", "sensor.pulse_std=2", "model=o3dsp", *QUIET]


def recording(tmp_path, frames=FRAMES, name="f.npy"):
    np.save(tmp_path / name, frames)
    return ["data=recording", f"data.path={tmp_path / name}", f"data.gate=[0,{PERIOD}]", *QUIET]


def test_alone_it_lists_the_verbs_and_each_has_help(capsys):
    assert main([]) == 0
    listing = capsys.readouterr().out
    for verb in VERBS:
        assert f"o3dsp {verb} " in listing
        assert main([verb, "--help"]) == 0
        assert "seed: 0" in capsys.readouterr().out


@pytest.mark.parametrize(
    "choice",
    [
        f"data={name}"
        for name in config.group_options("data")
        if name not in ("simulated", "recording", "live", "images", "varied")
    ]
    + [f"model={name}" for name in config.group_options("model")]
    + [f"experiment={name}" for name in config.group_options("experiment") if "pyramid" not in name],
)
def test_every_config_builds_and_filters(choice):
    composed = config.compose("train" if "train/" in choice else "run", [choice])
    source = open_source(composed)
    layer = make_filter(composed.model, source.sensor.period, source.pulse, source.motion)
    first = next(iter(source.chunks()))
    state = layer.forward_counts(first) if source.bins else layer.advance(first[:3])
    assert layer.estimate(state).tof.shape == source.shape


def test_the_slurm_launcher_config_composes():
    with config.hydra.initialize_config_dir(str(shipped("configs")), version_base="1.3"):
        launcher = config.hydra.compose(
            "train", ["hydra/launcher=slurm"], return_hydra_config=True
        ).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.cpus_per_task == 2


def test_results_are_the_layers_in_the_files_own_time(tmp_path):
    np.save(tmp_path / "f.npy", FRAMES.double() + 4.6e9)
    arguments = [
        f"data.path={tmp_path / 'f.npy'}",
        f"data.gate=[4.6e9,{4.6e9 + PERIOD}]",
        f"sensor.pulse_std={STD}",
    ]
    metrics = o3dsp("run", tmp_path / "out", "data=recording", "model=o3dsp", "every=40", *arguments, *QUIET)
    result = np.load(tmp_path / "out" / "result.npz")
    maps, state = O3DSP(PERIOD, STD).scan(FRAMES, every=40)
    assert (result["frame"].tolist(), result["version"], metrics["photons"]) == (
        [40, 80, 100],
        1,
        FRAMES.isfinite().sum(),
    )
    np.testing.assert_allclose(result["tof"] - 4.6e9, [*maps.tof, state.mean], atol=0.05)
    assert {result[name].shape for name in ("tof", "std", "signal_prob", "presence")} == {(3, 12, 14)}


def test_the_pyramid_is_the_default_and_a_seed_fixes_the_result(tmp_path):
    first, again, other = (
        o3dsp("run", tmp_path / str(k), *SMALL, f"seed={seed}") for k, seed in enumerate((1, 1, 2))
    )
    assert (first["model"], first["backend"]) == ("PyramidFilter", "fused")
    assert first["accuracy"] == again["accuracy"] != other["accuracy"]


@pytest.mark.parametrize(
    ("captures", "given", "model"),
    [((), [], "PyramidFilter"), ((), ["model=tracker"], "SurfaceTracker"), ((3,), [], "PyramidFilter")],
)
def test_histograms_go_to_the_pyramid_unless_a_model_is_named(tmp_path, captures, given, model):
    np.save(tmp_path / "f.npy", cube(np.broadcast_to(step_scene() / 20, (*captures, 12, 14)), 200, 50))
    arguments = ["data=recording", f"data.path={tmp_path / 'f.npy'}", *given, *QUIET]
    assert o3dsp("run", tmp_path / "out", *arguments)["model"] == model


def test_a_multizone_module_shows_a_faint_block_before_a_table(tmp_path):
    zones = np.ones((4, 3, 3))
    np.save(tmp_path / "f.npy", cube(46 * zones, 2000, 500, 128, 0.8) + cube(50 * zones, 2e4, 0, 128, 0.8, 1))
    arguments = ["data=recording", f"data.path={tmp_path / 'f.npy'}", "sensor.profile=tmf8820"]
    o3dsp("run", tmp_path / "out", *arguments, "sensor.mode=long_range", *QUIET)
    result = np.load(tmp_path / "out" / "result.npz")
    np.testing.assert_allclose(result["tof"] - result["nearest_tof"], 4, atol=0.6)


def test_earlier_results_are_replaced_only_when_asked_and_only_by_success(tmp_path, capsys):
    o3dsp("run", tmp_path, *SMALL, "outputs.state=true")
    (tmp_path / "notes.txt").write_text("mine")
    before = (tmp_path / "result.npz").read_bytes()
    assert main(["run", *SMALL, f"out={tmp_path}"]) == 2
    assert "overwrite=true" in capsys.readouterr().err
    assert main(["run", *SMALL, "overwrite=true", "outputs.ply=true", f"out={tmp_path}"]) == 2
    assert (tmp_path / "result.npz").read_bytes() == before
    o3dsp("run", tmp_path, *SMALL, "overwrite=true", "seed=5")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "metrics.json",
        "notes.txt",
        "result.npz",
        "run_config.yaml",
    ]


@pytest.mark.parametrize(
    "name", ["a b, c=d (é) [1].npy", "it's ${HOME} $x^$.npy", "1e3.npy", 'back\\slash".npy']
)
def test_paths_stay_as_typed(tmp_path, capsys, name):
    arguments = recording(tmp_path, name=name)
    assert o3dsp("run", tmp_path / f"{name} out", *arguments, "outputs.figure=true")["source"] == name
    assert main(["inspect", str(tmp_path / name), f"out={tmp_path / 'seen'}"]) == 0
    suggested = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert o3dsp("run", tmp_path / "again", *suggested[2:], *QUIET)["pulse_std"] == pytest.approx(
        STD, rel=0.15
    )
    assert (
        json.loads((tmp_path / "seen" / "inspect.json").read_text("utf-8"))["photons"]
        == FRAMES.isfinite().sum()
    )


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["data=recording"], "add data.path="),
        (["data.path=f.npy"], "add data=recording"),
        (["data=recording", "data.path=absent.mat"], "no such file"),
        (["model=trakcer"], "choose from auto, histogram, o3dsp, pyramid, tracker"),
        (["data=varied"], "o3dsp train"),
        (["sensor.pulse_sdt=3"], "did you mean sensor.pulse_std"),
        (["sensor.pulse_std=wide"], "sensor.pulse_std must be a finite number"),
        (["model=o3dsp", "model.stay_prob=2"], "stay_prob must"),
        (["+model.colour=red"], "colour"),
        (["every=0"], "every must"),
        (["every"], "key=value"),
        (["data.frames=-5"], "number of frames"),
        (["data.scene.shape=7"], "shape"),
        (["device=gpu"], "device=cpu"),
        (["--fast"], "no option --fast"),
        (["data=live"], "data.raw"),
        (["outputs=false"], "outputs is a section"),
        (["outputs.state=no"], "true or false"),
        (["data.scene.shape=3,4"], "[1,2]"),
        (["data=recording", "data.path=f.bin", "data.raw=PF32"], "must be one of None, 'pf32'"),
        (["data=recording", "data.path=f.bin", "data.raw=pf32", "data.layout.reverse=no"], "true or false"),
        (["data=recording", "data.path=f.bin", "data.raw=pf32", "data.empty=abc"], "data.empty must"),
    ],
)
def test_a_users_mistake_is_one_line(tmp_path, capsys, arguments, text):
    assert main(["run", *arguments, f"out={tmp_path / 'out'}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert text in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("model", ["o3dsp", "tracker", "pyramid"])
def test_a_run_goes_on_from_a_saved_state_bit_for_bit(tmp_path, model):
    common = [f"model={model}", f"sensor.pulse_std={STD}"]
    o3dsp("run", tmp_path / "whole", *recording(tmp_path), *common)
    o3dsp("run", tmp_path / "first", *recording(tmp_path, FRAMES[:45]), *common, "outputs.state=true")
    o3dsp(
        "run",
        tmp_path / "rest",
        *recording(tmp_path, FRAMES[45:]),
        *common,
        f"state={tmp_path / 'first' / 'state.npz'}",
    )
    whole, rest = (np.load(tmp_path / name / "result.npz") for name in ("whole", "rest"))
    np.testing.assert_equal(
        [rest[name][-1] for name in ("tof", "std", "frame")],
        [whole[name][-1] for name in ("tof", "std", "frame")],
    )


def test_batches_of_cross_correlation_and_a_warm_start(tmp_path):
    common = [*recording(tmp_path), f"sensor.pulse_std={STD}"]
    o3dsp("run", tmp_path / "batches", *common, "model=histogram", "model.batch=50")
    np.testing.assert_allclose(
        np.load(tmp_path / "batches" / "result.npz")["tof"][1],
        PooledHistogram(PERIOD, STD).scan(FRAMES[50:])[0].tof[0],
        atol=0.01,
    )
    assert (
        o3dsp("run", tmp_path / "warm", *common, "model=o3dsp", "model.warm_start=95", "model.stay_prob=1")[
            "frames"
        ]
        == 100
    )
    assert gross(np.load(tmp_path / "warm" / "result.npz")["tof"][-1], step_scene()) < 0.03


def test_a_measured_pulse_and_per_pixel_delays_from_files(tmp_path):
    delays = np.random.default_rng(0).uniform(-150, 150, (12, 14))
    np.save(tmp_path / "delays.npy", delays)
    io.savemat(tmp_path / "irf.mat", {"h": np.exp(-0.5 * ((np.arange(200) - 80) / (STD / 2)) ** 2)})
    frames = photons(step_scene(), 150, pulse=Pulse.gaussian(STD, delays))
    files = [
        f"sensor.pulse={tmp_path / 'irf.mat'}",
        "sensor.pulse_bin_width=2",
        f"sensor.pulse_offsets={tmp_path / 'delays.npy'}",
    ]
    assert o3dsp("run", tmp_path / "out", *recording(tmp_path, frames), *files)["pulse_std"] == pytest.approx(
        STD, rel=0.01
    )
    assert gross(np.load(tmp_path / "out" / "result.npz")["tof"][-1], step_scene()) < 0.02


def camera_frames(count):
    return photons(step_scene(32, 32) / 15, count, pulse=Pulse.gaussian(2.0), period=153.0).floor()


def test_frames_from_standard_input(tmp_path):
    frames = camera_frames(300)
    done = subprocess.run(
        command("run", *LIVE, "every=100", f"out={tmp_path}"),
        input=raw_dump(frames) + b"123",
        capture_output=True,
        check=True,
    )
    assert b"3 bytes are left out" in done.stdout
    assert b"99th percentile" in done.stdout
    assert torch.equal(
        torch.from_numpy(np.load(tmp_path / "result.npz")["tof"]).float(),
        O3DSP(153.0, 2.0).scan(frames, every=100)[0].tof,
    )


def test_ctrl_c_leaves_valid_outputs(tmp_path):
    with subprocess.Popen(
        command("run", *LIVE, "every=70", f"out={tmp_path}"), stdin=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdin.write(raw_dump(camera_frames(4000)))  # returns once most of it has been read
        process.stdin.flush()
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0, process.stderr.read()
    metrics, result = json.loads((tmp_path / "metrics.json").read_text()), np.load(tmp_path / "result.npz")
    assert metrics["interrupted"]
    assert result["frame"][-1] == metrics["frames"] > 0
    assert np.isfinite(result["tof"]).all()


def test_the_face_on_the_papers_filter(tmp_path):
    face = [
        f"data.path={shared('mit_face/data_face.mat')}",
        "sensor.pulse_std=34",
        "sensor.bin_seconds=8e-12",
    ]
    assert o3dsp("run", tmp_path, "model=o3dsp", "data=recording", *face, *QUIET)["backend"] == "fused"
    cells = io.loadmat(shared("mit_face/data_mannequin_face_truth.mat"))["D_true"][:340, 3:343]
    reference = np.array([[cell.item() for cell in row] for row in cells], float)
    error = abs(np.load(tmp_path / "result.npz")["tof"][-1] - reference)[reference < 3900]
    assert np.median(error) < 15
    assert (error > 102).mean() < 0.14


def test_overwriting_never_deletes_the_users_own_files(tmp_path):
    (tmp_path / "depth").mkdir()
    (tmp_path / "config.yaml").write_text("mine")
    (tmp_path / "summary.png").write_text("mine")
    arguments = [
        *recording(tmp_path / "depth"),
        "overwrite=true",
        "sensor.bin_seconds=1e-11",
        "sensor.fov_degrees=30",
    ]
    for depth_png in ("false", "true", "true"):
        o3dsp("run", tmp_path, *arguments, f"outputs.depth_png={depth_png}")
        assert [path.name for path in (tmp_path / "depth").iterdir()] == ["f.npy"]
    assert (tmp_path / "config.yaml").read_text() == (tmp_path / "summary.png").read_text() == "mine"


def test_resuming_in_place_keeps_the_gate_the_pulse_and_the_state(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES[:60] + 500)
    np.save(tmp_path / "b.npy", FRAMES[60:] + 500)
    common, out = ["data=recording", "data.axes=NHW", *QUIET], tmp_path / "out"
    first = o3dsp("run", out, *common, f"data.path={tmp_path / 'a.npy'}", "outputs.state=true")
    again = [*common, f"data.path={tmp_path / 'b.npy'}", f"state={out / 'state.npz'}", "overwrite=true"]
    second = o3dsp("run", out, *again)
    assert all(first[key] == second[key] for key in ("origin", "period", "pulse_std"))
    assert json.loads(str(np.load(out / "state.npz")["header"]))["frame"] == 100
    assert main(["run", *again, f"data.gate=[0,{first['period']}]", f"out={out}"]) == 2


def test_a_file_that_fails_midway_leaves_what_was_filtered(tmp_path, monkeypatch):
    read = FrameStack.frames

    def failing(self, start, *rest):
        if start:
            raise OSError("the disk went away")
        return read(self, start, *rest)

    monkeypatch.setattr(FrameStack, "frames", failing)
    assert (
        main(["run", *recording(tmp_path, FRAMES.repeat(40, 1, 1)), "model=o3dsp", f"out={tmp_path / 'out'}"])
        == 2
    )
    assert 0 < np.load(tmp_path / "out" / "partial" / "result.npz")["frame"][-1] < 4000
    assert not (tmp_path / "out" / "result.npz").exists()
