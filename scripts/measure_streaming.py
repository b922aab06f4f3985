"""Peak memory of `o3dsp run` on stacks of two lengths, and its rate beside the bare `scan`."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import torch

from o3dsp_torch import O3DSP, Pulse
from o3dsp_torch.simulation.scenes import MovingRectangles
from o3dsp_torch.simulation.simulator import Simulation

BLOCK = 2400


def write(path: Path, codes: np.ndarray, repeats: int) -> None:
    shape = (repeats * BLOCK, 32, 32)
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            frames = file.create_dataset("frames", shape, "u2")
            for k in range(repeats):
                frames[k * BLOCK : (k + 1) * BLOCK] = codes
        return
    with path.open("wb") as file:
        if path.suffix == ".npy":
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<u2", "fortran_order": False, "shape": shape}
            )
        for _ in range(repeats):
            file.write(
                codes if path.suffix == ".npy" else np.pad(codes.reshape(BLOCK, -1), ((0, 0), (32, 0)))
            )


def run(path: Path) -> tuple[float, float, float]:
    """Peak megabytes, frames a second while streaming, and seconds for the whole command."""
    out, began = path.with_suffix(".out"), time.perf_counter()
    raw = ["data.raw=princeton_lightwave"] if path.suffix == ".bin" else []
    arguments = [
        "run",
        "model=o3dsp",
        "data=recording",
        f"data.path={path}",
        *raw,
        f"out={out}",
        "overwrite=true",
    ]
    process = subprocess.Popen([sys.executable, "-m", "o3dsp_torch", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"o3dsp run failed on {path.name}")
    rate = json.loads((out / "metrics.json").read_text())["frames_per_second"]
    return usage.ru_maxrss / 1e3, rate, time.perf_counter() - began


def bare_rate(frames: torch.Tensor) -> float:
    layer, seconds = O3DSP(153.0, 1.0), []
    for _ in range(60):
        began = time.perf_counter()
        layer.scan(frames)
        seconds.append(time.perf_counter() - began)
    return BLOCK / statistics.median(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=60, help=f"of {BLOCK} frames, in the shorter stack")
    blocks = parser.parse_args().blocks
    frames = (
        Simulation(MovingRectangles((32, 32)), Pulse.gaussian(16.0), BLOCK).frames() * (153 / 2500)
    ).floor()
    codes = (frames + 4).nan_to_num().numpy().astype("<u2")
    for name in ("stack.bin", "stack.npy", "stack.h5"):
        for repeats in (blocks, 10 * blocks):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder) / name, codes, repeats)
                before, (peak, rate, seconds), after = bare_rate(frames), run(path), bare_rate(frames)
                bare, whole = (before + after) / 2, repeats * BLOCK / seconds
                print(
                    f"{name} of {path.stat().st_size / 1e9:.2f} GB: peak {peak:.0f} MB; "
                    "of the bare scan's rate, "
                    f"{rate / bare:.2f} while streaming and {whole / bare:.2f} with start-up and pictures",
                    flush=True,
                )


if __name__ == "__main__":
    main()
