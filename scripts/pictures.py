"""Draws docs/moving.png and docs/dense.png, from simulated photons."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from o3dsp_torch import Densifier, OdometryFilter, Pulse, PyramidFilter, SensorModel
from o3dsp_torch.simulation.room import METRES, Room
from o3dsp_torch.simulation.simulator import Simulation

DOCS = Path(__file__).parents[1] / "docs"


def draw(name: str, panels: dict[str, torch.Tensor]) -> None:
    """Each panel is a time of flight, or NaN where the filter does not know it."""
    height, width = next(iter(panels.values())).shape
    size = 12, 0.45 + 11 / len(panels) * height / width
    figure, axes = plt.subplots(1, len(panels), figsize=size, layout="constrained")
    colours = plt.get_cmap("turbo_r").with_extremes(bad="0.85")
    for axis, (title, tof) in zip(axes, panels.items(), strict=True):
        image = axis.imshow(METRES * tof, colours, vmin=1.3, vmax=4.6, interpolation="nearest")
        axis.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="range (m)", pad=0.01)
    figure.savefig(DOCS / name, dpi=80)


def moving(captures: int = 40) -> None:
    room, layer = Room(speed=0.8, signal=1.0, ambient=10.0), PyramidFilter(Room.period, 1.0)
    followed, state = OdometryFilter(layer, room.camera, room.timing), None
    for counts in Simulation(room, Pulse.gaussian(1.0), captures).histograms(round(room.period)):
        state = followed.forward_counts(counts, state)
    assert state is not None
    panels = {"The truth": torch.from_numpy(room.render(np.array([captures - 1])).tof[0])}
    for title, found in (
        ("With odometry", followed.estimate(state)),
        ("The same photons without", layer.estimate(state.plain)),
    ):
        panels[title] = found.tof.masked_fill((found.presence < 0.5) | (found.std > 3), torch.nan)
    draw("moving.png", panels)


def dense(scale: int = 15) -> None:
    truth = Room((8 * scale, 8 * scale), signal=0.02).render(np.zeros(1))
    tof, share = (torch.from_numpy(x[0]).float() for x in (truth.tof, truth.signal_prob))
    returns = share / (1 - share)
    rates = SensorModel(Room.period, 1.0).expected_counts(tof, 200 * returns, 20.0, bins=round(Room.period))
    layer = PyramidFilter(Room.period, 1.0)
    state = layer.forward_counts(torch.poisson(rates.view(8, scale, 8, scale, -1).sum((1, 3))))
    densifier, light = Densifier(layer, scale), returns * tof**2
    guide = (light / light.quantile(0.98)).clamp(max=1)[None] ** (1 / 2.2)
    panels = {"8x8 zones": layer.estimate(state).tof, "Dense, no camera": densifier(state).tof}
    draw("dense.png", panels | {"Dense, with a camera": densifier(state, guide).tof, "The truth": tof})


if __name__ == "__main__":
    torch.manual_seed(0)
    with torch.no_grad():
        moving()
        dense()
