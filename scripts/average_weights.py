"""The mean of checkpoints of which one was trained on from the other. It often errs less than either.

python scripts/average_weights.py runs/pyramid/model.ckpt runs/finish/model.ckpt --out pyramid.ckpt
"""

import argparse
from pathlib import Path
from typing import Any

import torch

from o3dsp_torch.atomic import atomic_path


def mean(parts: list[Any]) -> Any:
    """Whatever is no weight is the last checkpoint's."""
    last = parts[-1]
    if isinstance(last, dict):
        return {key: mean([part[key] for part in parts]) for key in last}
    return torch.stack(parts).mean(0) if torch.is_tensor(last) and last.is_floating_point() else last


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    averaged = mean([torch.load(path, weights_only=True) for path in options.checkpoints])
    with atomic_path(options.out, overwrite=False) as temporary:
        torch.save(averaged, temporary)


if __name__ == "__main__":
    main()
