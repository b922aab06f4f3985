"""Applies a profile to a recording's photons."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import InputError
from ..cubes import Scans
from ..logs import Log
from ..options import ReadOptions
from ..photons import Photons
from .profile import Profile, load_profile
from .setup import Setup

_DENSE = 2**25  # pixels times bins of a cube that is corrected bin by bin
_STUDIED = 48  # captures


def _dense(scan: Any) -> np.ndarray:
    return scan.toarray() if sparse.issparse(scan) else scan


def chosen_profile(options: ReadOptions, log: Log | None = None) -> Profile | None:
    """The one that the user gave, or else the one that the log names."""
    given = options.profile
    if given is None:
        return load_profile(log.sensor) if log and log.sensor else None
    if isinstance(given, Profile):
        return given
    return None if str(given).lower() == "none" else load_profile(given)


def reading_options(options: ReadOptions, profile: Profile | None) -> ReadOptions:
    """`options`, with what the profile says of reading the sensor's files where they say nothing."""
    if profile is None:
        return options
    measured = None if profile.multizone else profile.calibration
    return dataclasses.replace(
        options,
        shape=options.shape or (measured and measured.mask.shape),
        reverse=(profile.reverse or None) if options.reverse is None else options.reverse,
        kind=options.kind or ("gated" if profile.gated else None),
    )


def with_calibration(options: ReadOptions, setup: Setup, *, delays: bool) -> ReadOptions:
    """The calibration's faulty pixels as the mask and, if wanted, its `delays` as the offsets."""
    if (measured := setup.profile.calibration) is None:
        return options
    found: dict[str, Any] = {"mask": measured.mask if measured.mask.any() else None}
    found["offsets"] = measured.delays if delays else None
    return dataclasses.replace(options, **{k: x for k, x in found.items() if getattr(options, k) is None})


def check_kind(setup: Setup, in_histograms: bool) -> None:
    measured, kinds = setup.profile.calibration, ("frames", "histograms")
    if measured is not None and measured.in_histograms != in_histograms and measured.crosstalk.any():
        raise InputError(
            f"it holds {kinds[in_histograms]}, and {setup.profile.name} was calibrated on "
            f"{kinds[not in_histograms]}; calibrate on a capture of the same kind"
        )


def apply_profile(
    photons: Photons, profile: Profile, options: ReadOptions, notes: list[str], log: Log | None
) -> ReadOptions:
    """Change `photons`, and give the options that leave the rest to the gate."""
    is_dense = isinstance(photons, Scans) and 0 < (photons.bins or 0) * math.prod(photons.shape) <= _DENSE
    if log is None and profile.multizone and isinstance(photons, Scans) and is_dense:
        some = np.unique(np.linspace(0, photons.scan_count - 1, _STUDIED).astype(int))
        log = Log(np.stack([_dense(photons.stored(k)) for k in some]))
    setup = photons.setup = Setup(profile, photons.shape, options, notes, log)
    check_kind(setup, isinstance(photons, Scans))
    if not is_dense and profile.calibration is not None and profile.calibration.gains is not None:
        raise InputError(f"{profile.name} has bin widths, which apply only to cubes; calibrate on one wall")
    if isinstance(photons, Scans) and is_dense:
        references, scans = log and log.references, photons

        def corrected(index: int, scan: Any) -> np.ndarray:
            reference = None if references is None else references[index]  # type: ignore[index]
            unit = None if scans.units is None else scans.units(index)
            counts, scans.removed[index] = setup.corrected(_dense(scan), reference, unit)
            return counts

        scans.change(corrected, setup.order)
    elif setup.reorders:
        photons.reorder(setup.order)
    measured = profile.calibration
    if measured is not None and measured.crosstalk.any() and not options.keep_reflection:
        photons.clutter = None if is_dense else measured
        notes.append("allowed for the crosstalk that was calibrated; data.keep_reflection=true does not")
    photons.shape, photons.camera = setup.shape, setup.zone_map.camera or photons.camera
    photons.bin_seconds = setup.mode.bin_seconds or photons.bin_seconds
    photons.time_offset = photons.time_offset if setup.mode.zero is None else setup.mode.zero
    photons.frame_rate = photons.frame_rate or profile.frame_rate
    photons.heeded |= {"mode"} if profile.modes else set()
    photons.heeded |= {"zone_map"} if profile.zone_maps else set()
    return with_calibration(options, setup, delays=not is_dense)
