"""Feeds the node from a pipe, or from a recording at its own rate."""

import threading
import time
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from .intake import Intake

_BLOCK_SECONDS = 0.005


def replay(
    chunks: Iterable[Tensor],
    frame_rate: float | None,
    intake: Intake,
    clock: Callable[[], int],
    stopped: threading.Event,
) -> None:
    """Chunks are (n, H, W) frames or (n, H, W, bins) histograms. With no `frame_rate`, they set the pace."""
    began, done = time.monotonic(), 0
    for chunk in chunks:
        for block in torch.split(
            chunk, max(1, round(_BLOCK_SECONDS * frame_rate)) if frame_rate else len(chunk)
        ):
            done += len(block)
            if stopped.wait(max(0.0, began + done / frame_rate - time.monotonic()) if frame_rate else 0.0):
                return
            intake.offer(block.numpy(), clock(), "")
