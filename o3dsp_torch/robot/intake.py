"""Between a sensor's messages and the filter: checks of their order and size, and a bounded queue."""

import threading
import time
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from ..geometry import Camera

_CONVINCING = 3  # messages in a row that make a new size, or an earlier clock, the rule
_MOST_MESSAGES = 4096
_MOST_PIXELS = 2**20
_GUIDES, _GUIDE_LAG = 12, 100_000_000  # that are kept, and the nanoseconds by which one may miss a map


class Block(NamedTuple):
    photons: np.ndarray  # frames (n, H, W), or histograms (n, H, W, bins)
    stamp: int  # of the last of them, in nanoseconds
    frame_id: str
    arrived: float  # by `time.monotonic`
    missed: int = 0  # frames that were dropped just before it
    afresh: bool = False  # nothing that came before it applies


class Intake:
    """Any thread may `offer`. A flood drops the oldest blocks, once `capacity` values are waiting.

    Attributes:
        counts: of "messages", of "frames", and of each kind of trouble.
        trouble: the latest, with its time.
        heard: the time of the latest message that was accepted.
        camera: the optics that the sensor last described.
    """

    def __init__(self, capacity: int) -> None:
        self.counts, self.trouble = Counter[str](), (-np.inf, "")
        self.heard: float | None = None
        self.camera: Camera | None = None
        self._capacity, self._change = capacity, threading.Condition()
        self._blocks: deque[Block] = deque()
        self._last: tuple[tuple[int, ...], int] | None = None  # size and stamp
        self._waiting = self._odd = 0
        self._guides: deque[tuple[int, np.ndarray]] = deque(maxlen=_GUIDES)

    def offer_guide(self, image: np.ndarray, stamp: int) -> None:
        self._guides.append((stamp, image))

    def guide_at(self, stamp: int) -> np.ndarray | None:
        """The camera's image of about that moment."""
        near = [x for x in self._guides.copy() if abs(x[0] - stamp) < _GUIDE_LAG]
        return min(near, key=lambda x: abs(x[0] - stamp))[1] if near else None

    def complain(self, kind: str, reason: object, count: int = 1) -> None:
        with self._change:
            self.counts[kind] += count
            self.trouble = time.monotonic(), str(reason)[:300]

    def _is_in_line(self, size: tuple[int, ...], stamp: int) -> bool:
        if self._last is not None and size != self._last[0]:
            self.complain("size changes", f"the image's size changed from {self._last[0]} to {size}")
        elif self._last is not None and stamp < self._last[1]:
            self.complain(
                "backward stamps", f"a stamp is {(self._last[1] - stamp) / 1e9:.3g} s before the last"
            )
        else:
            return True
        return False

    def offer(self, photons: np.ndarray, stamp: int, frame_id: str) -> None:
        size = photons.shape[1:3]
        if size[0] * size[1] > _MOST_PIXELS or stamp < 0:
            self.complain("malformed messages", f"an image of {size} is too large, or has a negative stamp")
            return
        with self._change:
            self._odd = 0 if self._is_in_line(size, stamp) else self._odd + 1
            if 0 < self._odd < _CONVINCING:
                return
            self.heard, self._last = time.monotonic(), (size, stamp)
            self.counts.update({"messages": 1, "frames": len(photons)})
            kept = photons[-max(1, self._capacity // photons[0].size) :]
            block = Block(kept, stamp, frame_id, self.heard, len(photons) - len(kept), self._odd > 0)
            self._blocks.append(block)
            self._waiting, self._odd, dropped = self._waiting + kept.size, 0, block.missed
            while len(self._blocks) > 1 and (
                self._waiting > self._capacity or len(self._blocks) > _MOST_MESSAGES
            ):
                old, new = self._blocks.popleft(), self._blocks[0]
                self._blocks[0] = new._replace(
                    missed=new.missed + old.missed + len(old.photons), afresh=new.afresh or old.afresh
                )
                self._waiting, dropped = self._waiting - old.photons.size, dropped + len(old.photons)
            if dropped:
                self.complain("dropped frames", "photons arrive faster than they are filtered", dropped)
            self._change.notify()

    def take(self, timeout: float) -> list[Block]:
        """All that is waiting, as soon as there is any."""
        with self._change:
            self._change.wait_for(lambda: self._blocks, timeout)
            blocks, self._waiting = list(self._blocks), 0
            self._blocks.clear()
            return blocks
