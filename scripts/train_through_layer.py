"""Trains a small network through the layer: is the object on the left or on the right?

The task's loss is the only one, and it tunes the filter along with the network.
"""

import numpy as np
import torch
from torch import Tensor, nn

from o3dsp_torch import O3DSP, Pulse
from o3dsp_torch.simulation.simulator import PhotonSampler, Truth

PERIOD, PULSE_STD, SIDE, FRAMES, WINDOW = 1500.0, 14.0, 12, 40, 8


def batch(seed: int, size: int) -> tuple[Tensor, Tensor]:
    rng = np.random.default_rng(seed)
    tof = np.tile(rng.uniform(900, 1200, (size, 1, 1, 1)), (1, 1, SIDE, SIDE))
    labels = rng.integers(2, size=size)
    for scene, label in zip(tof, labels, strict=True):
        top, left = rng.integers(SIDE - 4), rng.integers(3) + label * SIDE // 2
        scene[0, top : top + 4, left : left + 4] -= rng.uniform(200, 500)
    sample = PhotonSampler(PERIOD, Pulse.gaussian(PULSE_STD), seed)
    frames = sample(Truth(tof, np.array(0.4), np.array(0.6)), (size, FRAMES, SIDE, SIDE))
    return torch.from_numpy(frames), torch.from_numpy(labels)


class Classifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.filter = O3DSP(PERIOD, PULSE_STD, stay_prob=0.5, learnable=True)
        self.head = nn.Sequential(
            nn.Conv2d(2, 6, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(24, 2)
        )

    def forward(self, frames: Tensor) -> Tensor:
        with torch.no_grad():  # warm up on the fused path
            state = self.filter.advance(frames[:, :-WINDOW])
        tof, std, _, _ = self.filter.estimate(self.filter.advance(frames[:, -WINDOW:], state))
        relief = (tof - tof.mean((1, 2), keepdim=True)) / 100
        return self.head(torch.stack([relief, (std / PULSE_STD).log()], 1))


def main() -> None:
    torch.manual_seed(0)
    model = Classifier()
    optimizer = torch.optim.Adam(model.parameters(), 0.02)

    def report(when: str) -> None:
        frames, labels = batch(10**6, 200)
        with torch.no_grad():
            print(
                f"{when}: accuracy {(model(frames).argmax(1) == labels).float().mean():.0%}, {model.filter}"
            )

    report("before")
    for step in range(80):
        frames, labels = batch(step, 16)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(frames), labels).backward()
        optimizer.step()
    report("after")


if __name__ == "__main__":
    main()
