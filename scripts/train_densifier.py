"""Trains the densifier from random weights, on the project's own worlds.

python scripts/train_densifier.py checkpoints/densifier.ckpt
"""

import argparse

import numpy as np
import torch
from tqdm import tqdm

from o3dsp_torch import Densifier, PyramidFilter
from o3dsp_torch.data.zones import SCALE, random_view
from o3dsp_torch.training.dense import trained


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("--views", type=int, default=3500)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--lr", type=float, default=6e-3)
    parser.add_argument("--weights", help="go on from these")
    options = parser.parse_args()
    torch.manual_seed(0)
    layer = PyramidFilter(200.0, 1.0)
    densifier, losses = Densifier(layer, SCALE, weights=options.weights), []
    views = [random_view((0, k), layer) for k in tqdm(range(options.views), "Views", mininterval=10)]
    steps = trained(densifier.network, views, options.steps, options.batch, options.lr, seed=0)
    for loss in (bar := tqdm(steps, "Steps", options.steps, mininterval=10)):
        losses.append(loss)
        bar.set_postfix(loss=f"{np.mean(losses[-200:]):.3f}", refresh=False)
        if len(losses) % 200 == 0 or len(losses) == options.steps:
            densifier.save(options.out)


if __name__ == "__main__":
    main()
