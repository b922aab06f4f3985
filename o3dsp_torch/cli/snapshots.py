"""A stream's maps as the writers take them, scored where the truth is known."""

from typing import Any

import torch
from torch import Tensor

from .. import scoring
from ..filters.base import PhotonFilter
from ..outputs.writer import Snapshot
from ..robot.streaming import Map
from .sources import Source


def take_snapshot(
    source: Source, layer: PhotonFilter[Any], shown: Map, consumed: int
) -> tuple[Snapshot, Tensor | None]:
    """The map in the file's time origin, and its error sums where the truth is known."""
    estimate = type(shown.estimate)(*(field.cpu() for field in shown.estimate))
    with torch.no_grad():
        extras = {name: image.cpu() for name, image in layer.extra_maps(shown.state, shown.estimate).items()}
    if extras and source.bins and (value := source.photon_value(consumed - 1)) is not None:
        extras |= {
            name: extras[name] * torch.from_numpy(value).float() for name in ("reflectivity", "ambient")
        }
    if "second_tof" in extras:
        extras["second_tof"] = extras["second_tof"].double() + source.sensor.origin
    snapshot = Snapshot(
        source.sensor,
        shown.frame,
        estimate._replace(tof=estimate.tof.double() + source.sensor.origin),
        extras,
    )
    if source.truth is None:
        return snapshot, None
    snapshot.truth = source.truth(consumed)
    sums = scoring.error_sums(estimate, torch.from_numpy(snapshot.truth), source.sensor.pulse_std)
    snapshot.scores = scoring.scores(sums)
    return snapshot, sums
