"""A simulated 32x32 camera that writes raw frames to standard output, as a driver would.

A box starts 5 m ahead, before a wall at 7 m, and comes to 2 m. The words follow the
`princeton_lightwave` layout, with bins of 400 ps.
"""

import argparse
import sys
import time

import numpy as np
import torch

from o3dsp_torch import Camera, Pulse, Timing
from o3dsp_torch.simulation.simulator import PhotonSampler, Truth

CAMERA, TIMING, BINS, PULSE_STD = Camera.from_fov((32, 32), 30), Timing(400e-12), 153, 1.2
BLOCK = 20  # frames to a write


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=6000)
    parser.add_argument("--rate", type=float, default=3000, help="frames a second")
    options = parser.parse_args()

    rays = CAMERA.rays(CAMERA.pixels(torch.empty(0))).numpy()
    sample, began = PhotonSampler(BINS, Pulse.gaussian(PULSE_STD), seed=0), time.perf_counter()
    for first in range(0, options.frames, BLOCK):
        index = np.arange(first, min(first + BLOCK, options.frames))[:, None, None]
        box = (5 - 3 * index / options.frames) / rays[..., 2]
        hits_box = (abs(box * rays[..., 0] - 0.1) < 0.25) & (abs(box * rays[..., 1]) < 0.3)
        metres = np.where(hits_box, box, 7 / rays[..., 2])
        # A code is the nearest bin, so half a bin is added before rounding down.
        truth = Truth.from_light(metres / TIMING.metres_per_bin + 0.5, 1.5 / metres**2, 0.1)
        codes = np.nan_to_num(np.floor(sample(truth, metres.shape)) + 4).astype("<u2")
        time.sleep(max(0.0, began + first / options.rate - time.perf_counter()))
        sys.stdout.buffer.write(np.pad(codes.reshape(len(codes), -1), ((0, 0), (32, 0))).tobytes())
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
