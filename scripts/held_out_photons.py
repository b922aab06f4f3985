"""Scores the pyramid and the pooled histogram on recordings that have no truth.

Each estimates from a random half of the photons. Its score is the share of the other half that falls
within two pulse widths of its estimate. The histogram gets the setting that scores best.

python scripts/held_out_photons.py FILE[:PULSE_STD] ... --picture held_out.png
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from o3dsp_torch import PooledHistogram, PyramidFilter, open_recording
from o3dsp_torch.atomic import atomic_path
from o3dsp_torch.outputs.plots import Panel, grid, span


def compare(path: Path, pulse_std: float | None) -> list[Panel]:
    with open_recording(path) as recording:
        frames = torch.cat(list(recording.chunks()))
        sensor = (recording.period, pulse_std or recording.pulse_std)
    is_seen = torch.rand(frames.shape, generator=torch.Generator().manual_seed(0)) < 0.5
    seen, withheld = torch.where(is_seen, frames, torch.nan), torch.where(is_seen, torch.nan, frames)

    def score(tof: Tensor) -> float:
        return float(((withheld - tof).abs() < 2 * sensor[1]).sum() / withheld.isfinite().sum())

    counts, rivals = PooledHistogram(*sensor).advance(seen), {}
    for pool in (0, 0.5, 0.8, 1.2, 2.0, 3.0):
        tof = PooledHistogram(*sensor, pool=pool).estimate(counts).tof
        rivals |= {
            f"pool {pool}, median {side}": torch.from_numpy(median_filter(tof, side)) for side in (1, 3, 5)
        }
    setting = max(rivals, key=lambda name: score(rivals[name]))
    bins, (_, row, column) = math.ceil(2 * sensor[0] / sensor[1]), seen.isfinite().nonzero(as_tuple=True)
    cells = (seen[seen.isfinite()] * (bins / sensor[0])).long().clamp(max=bins - 1)
    cube = torch.zeros(*seen.shape[1:], bins).index_put_(
        (row, column, cells), torch.ones(()), accumulate=True
    )
    layer = PyramidFilter(*sensor, motion=0)
    estimate, dealt = layer.estimate(layer.forward_counts(cube)), layer.estimate(layer.advance(seen))
    print(
        f"{path.name}:  pyramid {score(estimate.tof):.2%} ({score(dealt.tof):.2%} from frames)",
        f"histogram {score(rivals[setting]):.2%} ({setting})",
        sep="  ",
    )

    found = np.where(estimate.presence > 0.5, estimate.tof, np.nan)
    scale = span(found, 4 * sensor[1])
    images = {f"Histogram on {path.name}": rivals[setting].numpy(), "Pyramid": found}
    return [Panel(name, image, "turbo", scale) for name, image in images.items()]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", nargs="+")
    parser.add_argument("--picture", type=Path)
    options, rows = parser.parse_args(), []
    for argument in options.recordings:
        path, _, width = (argument, "", "") if Path(argument).exists() else argument.rpartition(":")
        rows.append(compare(Path(path or argument), float(width) if path and width else None))
    if options.picture:
        with atomic_path(options.picture, overwrite=False) as temporary:
            grid([list(column) for column in zip(*rows, strict=True)], size=4).savefig(temporary, dpi=100)


if __name__ == "__main__":
    main()
