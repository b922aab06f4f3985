"""The filters' speed on `DEVICE`, beside the eager baseline there. A block is followed by one map."""

import os
import time

import torch

from o3dsp_torch import O3DSP, CapturedBlock, PyramidFilter
from o3dsp_torch.benchmarks.eager import EagerStep

PERIOD, STD = 2500.0, 14.0
PAPER = {"walk_variance": 100.0, "stay_prob": 0.5, "signal_rate": 0.1}


def camera(*shape):
    """Frames (..., N, H, W) of a near half and a far half, with a photon in two frames of five."""
    generator, tof = torch.Generator().manual_seed(0), torch.full(shape[-2:], 1800.0)
    tof[:, : shape[-1] // 2] = 900
    draw, stray = torch.rand(2, *shape, generator=generator)
    returns = tof + STD * torch.randn(shape, generator=generator)
    return torch.where(draw < 0.2, returns, torch.where(draw < 0.4, PERIOD * stray, torch.nan))


def seconds(job, device):
    turns = []
    for _ in range(4):
        began = time.perf_counter()
        job()
        if device != "cpu":
            torch.accelerator.synchronize()
        turns.append(time.perf_counter() - began)
    return min(turns[1:])


@torch.no_grad()
def race(device, batch, count):
    frames = camera(count, 32, 32).to(device).repeat(batch, 1, 1, 1)
    eager = EagerStep(PERIOD, STD, **PAPER).to(device)
    paper, pyramid = O3DSP(PERIOD, STD, **PAPER).to(device), PyramidFilter(PERIOD, STD).to(device)
    short, start = frames[:, :48], paper.advance(frames[:, :8])

    def baseline():
        fields = [x.unsqueeze(1) for x in start]
        for frame in short.split(1, 1):
            fields = eager(frame, *fields)

    each = seconds(baseline, device) / 48
    for layer, block in ((paper, short), (pyramid, frames)):
        jobs = {"eager": lambda layer=layer, block=block: layer.all_maps(layer.advance(block))}
        if device == "cuda":
            jobs["as a graph"] = lambda graph=CapturedBlock(layer, block), block=block: graph(block)  # noqa: B008
        for how, job in jobs.items():
            ratio = each * block.shape[1] / seconds(job, device)
            print(
                f"batch of {batch:2}  {type(layer).__name__:14}{how:11}{ratio:8.1f} x the baseline",
                flush=True,
            )


if __name__ == "__main__":
    device = os.environ["DEVICE"]
    print(
        f"32x32 on {torch.cuda.get_device_name() if device == 'cuda' else device}, torch {torch.__version__}"
    )
    for batch in (1, 64 if device == "cuda" else 2):
        race(device, batch, 5000)
