"""A user's work, done with a release. With that release on the path, this writes its stored files:

python tests/past_work.py tests/stored/vN/work

The tests go on from them with the functions below, so those use only what every release has.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

import o3dsp_torch
from o3dsp_torch import O3DSP, PooledHistogram, Pulse, SurfaceTracker

PERIOD, STD = 2500.0, 14.0
_QUIET = "progress=false outputs.figure=false outputs.animation=false outputs.tensorboard=false"
_TINY = "progress=false data.frames=20 data.scene.shape=[8,8] loader.sequences=2 loader.val_sequences=1"
RUNS = {
    "cube": f"data=recording data.path=cube.npy every=20 sensor.pulse_std=1.5 {_QUIET} outputs.state=true "
    "outputs.ply=true outputs.bag=true outputs.start_time=1 "
    "sensor.bin_seconds=1e-10 sensor.fov_degrees=20 sensor.frame_rate=1000",
    "scene": f"data=walk model=o3dsp data.scene.shape=[4,4] data.frames=40 every=20 {_QUIET}",
}
PYRAMID_RUN = (
    f"data=recording data.path=cube.npy sensor.profile=profile model.checkpoint=pyramid.ckpt {_QUIET} "
    "outputs.report=false outputs.state=true outputs.bag=true outputs.start_time=1 sensor.frame_rate=1000"
)
TRAININGS = {
    "o3dsp": f"{_TINY} loader.chunk=10 learning.window=2 trainer.max_epochs=2",
    "tracker": f"experiment=train/tracker {_TINY} loader.states=2 trainer.max_epochs=2",
}
_KILLED_AFTER_AN_EPOCH = """
import os, signal, sys
from o3dsp_torch.cli.main import main
from o3dsp_torch.training.callbacks import AtomicCheckpointIO as IO
save = IO.save_checkpoint
IO.save_checkpoint = lambda *args, **kwargs: (save(*args, **kwargs), os.kill(os.getpid(), signal.SIGKILL))
main(sys.argv[1:])
"""


def model_and_optimiser():
    model = nn.ModuleDict(
        {
            "tracker": SurfaceTracker(PERIOD, STD, 0.1, learnable=True),
            "o3dsp": O3DSP(PERIOD, STD, learnable=True),
            "head": nn.Conv2d(4, 1, 1),
        }
    )
    return model, torch.optim.Adam(model.parameters(), 1e-3, eps=1e-4)


def maps_of(layer, frames):
    state = layer.advance(frames)
    maps = layer.estimate(state)._asdict() | layer.extra_maps(state)
    return maps | {
        "likelihood": layer.log_likelihood(frames[0], state),
        "tof_after_a_gap": layer.estimate(layer.coast(state, 3)).tof,
    }


def train_step(model, optimiser, frames):
    """The model's output before the step."""
    with torch.no_grad():
        states = {name: model[name].advance(frames[:-2]) for name in ("tracker", "o3dsp")}
    seen, paper = (model[name].estimate(model[name].advance(frames[-2:], x)) for name, x in states.items())
    output = model["head"](torch.stack([seen.tof / 500, seen.std.log(), seen.signal_prob, paper.std.log()]))
    optimiser.zero_grad()
    (output.square().mean() - model["tracker"].log_likelihood(frames[0], states["tracker"]).mean()).backward()
    optimiser.step()
    return output.detach()


def _frames():
    """A block before a wall. Four photons in ten are returns."""
    tof, kind = torch.full((6, 8), 1700.0), torch.rand(200, 6, 8)
    tof[1:5, :4] = 800
    times = torch.where(kind < 0.2, tof + STD * torch.randn_like(kind), PERIOD * torch.rand_like(kind))
    return times.where(kind < 0.5, torch.nan)


def _cube():
    """A wall, with a fainter screen before its left half and sky above it."""
    wall, screen = (np.exp(-0.5 * ((np.arange(64) - tof) / 1.5) ** 2) for tof in (45, 20))
    rates = np.full((6, 8, 64), 0.1)
    rates[2:] += 8 * wall
    rates[2:, :4] += 4 * screen
    return np.random.default_rng(0).poisson(rates).astype(np.uint8)


def _store_programs():
    frames, (model, optimiser) = _frames(), model_and_optimiser()
    train_step(model, optimiser, frames)
    torch.save({"model": model.state_dict(), "optimiser": optimiser.state_dict()}, "training.pt")
    skewed = Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 20.0]), torch.tensor([12.0, 20.0]))
    layers = {
        "tracker": model["tracker"],
        "learned_o3dsp": model["o3dsp"],
        "o3dsp": O3DSP(PERIOD, pulse=skewed.delayed(torch.rand(6, 8)), neighbourhood=9, dither=5.0),
        "histogram": PooledHistogram(PERIOD, STD, pool=1.0, memory=50),
    }
    with torch.no_grad():
        answers = {name: maps_of(layer, frames) for name, layer in layers.items()}
    if hasattr(o3dsp_torch, "FramesToMaps"):
        layers["old_weights"] = SurfaceTracker(PERIOD, pulse=skewed, weights="../../v1/tracker.ckpt")
        layers["sequential"] = nn.Sequential(o3dsp_torch.FramesToMaps(model["tracker"]))
        with torch.no_grad():
            answers["old_weights"] = maps_of(layers["old_weights"], frames)
            answers["sequential"] = {"output": layers["sequential"](frames[None])}
    torch.save(layers, "layers.pt")  # after use, so with whatever they cache
    outputs = torch.stack([train_step(model, optimiser, frames) for _ in range(3)])
    torch.save({"frames": frames, "maps": answers, "outputs": outputs}, "answers.pt")


def _store_commands(is_first):
    np.save("cube.npy", _cube())
    o3dsp, killed = ([sys.executable, *x] for x in (["-m", "o3dsp_torch"], ["-c", _KILLED_AFTER_AN_EPOCH]))
    for name, arguments in RUNS.items():
        more = ["model.weights=../tracker.ckpt"] * (name == "cube") if is_first else ["outputs.report=false"]
        subprocess.run([*o3dsp, "run", *arguments.split(), *more, f"out={name}"], check=True)
    subprocess.run([*o3dsp, "train", *TRAININGS["o3dsp"].split(), "out=finished"], check=True)
    for name in TRAININGS if is_first else ["o3dsp"]:  # a later tracker's folder takes half a megabyte
        subprocess.run([*killed, "train", *TRAININGS[name].split(), f"out=killed_{name}"])
    for folder in Path().glob("*/tensorboard"):  # its files are named after the machine
        shutil.rmtree(folder)


def _store_pyramid():
    """A pyramid that a user tuned, and a run of it with a profile that they calibrated."""
    frames, tuned = _frames(), o3dsp_torch.PyramidFilter(PERIOD, STD, learnable=True)
    optimiser = torch.optim.Adam(tuned.parameters(), 3e-4)
    for _ in range(10):
        optimiser.zero_grad()
        (-tuned.log_likelihood(_frames()[0], tuned.advance(_frames()[:60])).mean()).backward()
        optimiser.step()
    optimiser.zero_grad()
    o3dsp_torch.save_filter("pyramid.ckpt", tuned)

    glass = 0.01 * torch.exp(-0.5 * (torch.arange(250) - 9.0).square() / 2)
    skewed = Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 20.0]), torch.tensor([12.0, 20.0]))
    told = o3dsp_torch.PyramidFilter(PERIOD, motion=0, pulse=skewed, clutter=glass, pulses_per_frame=4)
    told.readout = tuned.readout  # so that the file holds the weights once
    layers = {"pyramid": tuned, "told": told, "sequential": nn.Sequential(o3dsp_torch.FramesToMaps(tuned))}
    with torch.no_grad():
        state = tuned.advance(frames[:20], tuned.advance(torch.cat([frames, frames[:40]])))
        o3dsp_torch.save_state("pyramid_state.npz", tuned, state, frame=260)
        answers = {name: layers[name].all_maps(layers[name].advance(frames)) for name in ("pyramid", "told")}
        answers["sequential"] = {"output": layers["sequential"](frames[None])}
        answers["state"] = tuned.all_maps(state, features=True)
        answers["resumed"] = tuned.all_maps(tuned.advance(frames[20:90], state))
    torch.save(layers, "layers.pt")
    answers = {name: {key: x.clone() for key, x in maps.items()} for name, maps in answers.items()}
    torch.save({"frames": frames, "maps": answers}, "answers.pt")

    crosstalk = 30 * np.exp(-0.5 * ((np.arange(64) - 5) / 1.5) ** 2)
    draw = np.random.default_rng(0).poisson
    np.save("empty.npy", draw(crosstalk + 0.1, (6, 8, 64)).astype(np.uint8))
    np.save("cube.npy", (_cube() + draw(crosstalk, (6, 8, 64))).astype(np.uint8))
    o3dsp = [sys.executable, "-m", "o3dsp_torch"]
    known = ["sensor.bin_seconds=1e-10", "sensor.fov_degrees=20", "sensor.pulse_std=1.5"]
    subprocess.run([*o3dsp, "calibrate", "empty=empty.npy", *known, "out=profile"], check=True)
    subprocess.run([*o3dsp, "run", *PYRAMID_RUN.split(), "out=cube"], check=True)
    for file in ("empty.npy", "profile/calibration.png"):
        Path(file).unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    torch.manual_seed(0)
    if (release := Path.cwd().parent.name) == "v3":
        _store_pyramid()
    else:
        _store_programs()
        _store_commands(is_first=release == "v1")
