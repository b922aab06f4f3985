"""Speed as ratios. Rivals take turns within one run, so that a busy machine slows them alike."""

import statistics
import time
from collections.abc import Callable

import torch

from ..terminal import progress

Job = tuple[Callable[[], object], int]  # a call, and how many frames or maps it does
CPU = torch.device("cpu")


class Race:
    """Seconds per frame of each job, round by round."""

    def __init__(self, jobs: dict[str, Job], rounds: int, device: torch.device = CPU) -> None:
        self._seconds: dict[str, list[float]] = {name: [] for name in jobs}
        for turn in progress(range(rounds + 2), "Racing", unit=" turns"):
            for name, (call, count) in jobs.items():
                began = time.perf_counter()
                call()
                if device.type != "cpu":  # or only the launches would be timed
                    torch.accelerator.synchronize(device)
                if turn >= 2:  # the first turns compile and allocate
                    self._seconds[name].append((time.perf_counter() - began) / count)

    def ratio(self, slow: str, fast: str) -> float:
        return statistics.median(a / b for a, b in zip(self._seconds[slow], self._seconds[fast], strict=True))

    def microseconds(self) -> dict[str, float]:
        return {name: 1e6 * statistics.median(seconds) for name, seconds in self._seconds.items()}
