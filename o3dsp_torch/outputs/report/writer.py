"""Keeps a bounded number of a run's maps, and writes them into the page."""

import html
import json
import math
from collections.abc import Callable
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ...filters.pulse import Pulse
from ...terminal import printable
from ..journey import MergedCloud, places_of
from ..plots import NO_SURFACE, NOTHING
from ..writer import Snapshot, Writer
from . import packing

REPORT_VERSION = 3
# Plotly takes 5 MB, the maps 9.5 MB, the merged cloud 1 MB, and
# the histograms 8.5 MB, since an entry takes 5.3 bytes as text.
_MAP_BYTES, _ENTRIES = 9_500_000, 1_600_000
_MOST_PIXELS_OF_A_MAP, _BYTES_OF_NAMES = 360**2, 1000
_FEWEST_ENTRIES = 25_000  # that a map gets, unless its whole histograms have fewer
_MOST_PLACES = 4000  # of the camera's path
_MOST_CHARACTERS = 2000  # of a line about the run
Facts = dict[str, list[str]]  # lines by heading


def _plotly() -> str:
    """Read from its package, which takes seconds to import."""
    script = metadata.distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    return Path(str(script)).read_text("utf-8").replace("</script", "<\\/script").replace("<!--", "<\\x21--")


class ReportWriter(Writer):
    """A long run is thinned evenly, and ends with its last map. `facts` is called once it is over.

    `expected` is how many maps will come, if that is known: the fewer, the more photons each can show.
    `model` names the filter where its map stands beside the truth or another filter's.
    """

    def __init__(
        self,
        path: Path,
        title: str,
        pulse: Pulse,
        facts: Callable[[], Facts],
        expected: int | None = None,
        model: str = "This run",
        merged: MergedCloud | None = None,
    ) -> None:
        self._path, self._title, self._pulse, self._facts = path, title, pulse, facts
        self._expected, self._model, self._merged = expected, model, merged
        self._places: list[np.ndarray] = []  # of the camera
        self._kept: list[dict[str, Any]] = []
        self._seen, self._last = 0, list[Snapshot]()

    def _plan(self, first: Snapshot) -> None:
        step, shape = 1, first.estimate.tof.shape
        while (pixels := math.ceil(shape[0] / step) * math.ceil(shape[1] / step)) > _MOST_PIXELS_OF_A_MAP:
            step += 1
        whole = (
            pixels * first.photons.shape[-1]
            if first.in_histograms and first.photons is not None
            else math.inf
        )
        by_photons = _ENTRIES // int(min(whole, _FEWEST_ENTRIES))
        self._most = max(
            2,
            min(
                by_photons,
                _MAP_BYTES
                // (pixels * packing.pixel_bytes(first) + packing.dense_bytes(first) + _BYTES_OF_NAMES),
            ),
        )
        self._stride = math.ceil((self._expected or 1) / self._most)
        self._most = (
            min(self._most, math.ceil(self._expected / self._stride)) if self._expected else self._most
        )
        self._budget = packing.Budget(step, _ENTRIES // self._most)

    def add(self, snapshot: Snapshot) -> None:
        if not self._last:
            self._plan(snapshot)
        elif self._seen % self._stride == 0:  # the one before was not the last
            self._kept.append(packing.pack(self._last[0], self._budget))
            if len(self._kept) >= self._most:
                self._kept, self._stride = self._kept[1::2], 2 * self._stride
        self._seen, self._last = self._seen + 1, [snapshot]
        if snapshot.egomotion is not None:
            self._places = self._places[:: 1 + len(self._places) // _MOST_PLACES]
            self._places.append(snapshot.egomotion.pose[:3, 3].numpy())

    def _journey(self, last: Snapshot) -> dict[str, Any] | None:
        if self._merged is None or (motion := last.egomotion) is None or last.sensor.timing is None:
            return None
        path, pulse = np.array(self._places), last.sensor.pulse_std * last.sensor.timing.metres_per_bin
        doubt = 0.0 if motion.guided else float(motion.covariance.diagonal()[3:].sum().sqrt())
        has_moved = bool(np.ptp(path, axis=0).max() > 3 * max(pulse, doubt))
        return packing.journey(places_of(self._merged.points()), path, path[0]) | {"hasMoved": has_moved}

    def close(self) -> None:
        if not self._last:
            return
        (last,), step, pulse = self._last, self._budget.step, self._pulse
        sensor, (height, width) = last.sensor, last.estimate.tof.shape
        # A pulse for each pixel is drawn as the typical one.
        parts = [
            x.reshape(len(x), -1).median(1).values.tolist()
            for x in (pulse.weights, pulse.offsets, pulse.stds)
        ]
        run = {
            "version": REPORT_VERSION,
            "model": self._model,
            "facts": {
                heading: [printable(line)[:_MOST_CHARACTERS] for line in lines[:100]]
                for heading, lines in self._facts().items()
            },
            "height": -(-height // step),
            "width": -(-width // step),
            "step": step,
            "stdOctaves": packing.STD_OCTAVES,
            "origin": sensor.origin,
            "period": sensor.period,
            "pulseStd": sensor.pulse_std,
            "pulse": list(zip(*parts, strict=True)),
            "timing": sensor.timing
            and {"metres": sensor.timing.metres_per_bin, "zero": sensor.timing.time_offset},
            "frameRate": sensor.frame_rate,
            "camera": sensor.camera and asdict(sensor.camera),
            "counted": "histogram" if last.in_histograms else "frame",
            "colours": {"unknown": NO_SURFACE, "nothing": NOTHING},
            "made": self._seen,
            "dense": last.dense and packing.dense_layout(last.dense),
            "journey": self._journey(last),
            "maps": [*self._kept, packing.pack(last, self._budget)],
        }
        here = Path(__file__).parent
        fillings = {
            "TITLE": html.escape(printable(self._title)),
            "STYLE": (here / "page.css").read_text("utf-8"),
            "RUN": json.dumps(run).replace("<", "\\u003c"),  # so that no name can end its script
            "PLOTLY": _plotly(),
            "SCRIPT": "\n".join(
                (here / f"{name}.js").read_text("utf-8")
                for name in ("model", "colours", "inferred", "cloud", "plots", "page")
            ),
        }
        pieces = (here / "page.html").read_text("utf-8").split("@@")
        self._path.write_text("".join(fillings[x] if k % 2 else x for k, x in enumerate(pieces)), "utf-8")
