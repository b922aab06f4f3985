"""Saves the mean of checkpoints that went on from one another, which evens out the quirks of each.

python scripts/average_weights.py FIRST.ckpt SECOND.ckpt --out MEAN.ckpt
"""

import argparse
from pathlib import Path

import torch

from o3dsp_torch import load_filter, save_filter


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    if arguments.out.exists():
        parser.error(f"{arguments.out} exists; remove it, or give another --out")
    layers = [load_filter(path, period=200.0, pulse_std=1.0) for path in arguments.checkpoints]
    weights = [layer.state_dict() for layer in layers]
    layers[0].load_state_dict({name: torch.stack([x[name] for x in weights]).mean(0) for name in weights[0]})
    save_filter(arguments.out, layers[0])


if __name__ == "__main__":
    main()
