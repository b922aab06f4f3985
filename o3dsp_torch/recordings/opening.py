"""From a path to its photons: the format, the variable, the direction of time and the sensor's profile."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from . import arrays
from .cubes import Scans
from .guessing import captures, edges
from .guessing.choosing import choose
from .logs import Log, chosen_captures
from .options import ReadOptions
from .photons import Photons
from .profiles import zones
from .profiles.applying import apply_profile, chosen_profile, reading_options
from .profiles.profile import Profile
from .readers import bags, containers, raw, registry, tables
from .variables import UNNAMED, MatlabVariables

_TEN_CHANNELS = (
    "10 channels of 128 bins look like a TMF882x's reference and zones; if so, set sensor.profile=tmf8820 "
    "and its sensor.mode, and otherwise data.shape=[H,W]"
)
_Read = tuple[Photons, Log | None, Profile | None]


def _from_log(log: Log, profile: Profile | None, options: ReadOptions, notes: list[str]) -> _Read:
    is_given, profile = profile is not None, profile or chosen_profile(options, log)
    if options.captures and "captures" not in log.heeded:
        rows = list(chosen_captures(range(len(log.counts)), (), options))
        log = log.of(rows)
        log.heeded |= {"captures"}
    if profile is None and options.profile is None and not options.shape and log.shape[1:] == (10, 128):
        raise InputError(_TEN_CHANNELS)
    if profile is not None and profile.multizone:
        log = zones.only_zones(log, profile, options.zone_map)
        if not (options.shape or options.pixel_order or log.has_own_zones):  # the profile will place them
            log.counts = log.channels[:, None]
            if not is_given and not zones.has_map(profile, log.shape[2]):
                notes.append(f"took its {log.shape[2]} zones as one line of pixels (data.shape)")
    return arrays.from_log(log, options, notes), log, profile


def _in_captures(matrix: Any, options: ReadOptions) -> Log | None:
    """Rows of histograms as the captures of `data.shape`. Without one, stops if they look like captures."""
    roots = captures.histogram_rows(matrix)
    if roots is None or (channels := captures.channels_in(roots)) is None:
        return None
    (rows, bins), side = roots.shape, math.isqrt(len(roots))
    if options.shape:
        return (
            Log(np.asarray(matrix[:, :]).reshape(-1, channels, bins))
            if math.prod(options.shape) == channels
            else None
        )
    raise InputError(
        f"its histograms repeat every {channels} rows, as a multizone sensor's captures do; if so, set "
        f"{captures.advice(channels, bins)}, and for one image "
        f"data.shape={f'[{side},{side}]' if side**2 == rows else '[H,W]'}"
    )


def _from_variables(
    variables: dict[str, Any], profile: Profile | None, options: ReadOptions, notes: list[str]
) -> _Read:
    name = choose(variables, options.variable, notes)
    if options.variable is None and name != UNNAMED:
        notes.append(f"took the variable {name} (data.variable)")
    value = variables[name]
    if (
        hasattr(value, "dtype")
        and value.dtype.kind in "iuf"
        and not hasattr(value, "nnz")
        and not options.axes
    ):
        if profile is not None:
            value = zones.as_log(value, profile, options.zone_map) or value
        elif not (options.columns or options.kind == "frames"):
            value = _in_captures(value, options) or value
            if options.profile is None and not options.shape and value.shape[-2:] == (10, 128):
                raise InputError(_TEN_CHANNELS)
    if isinstance(value, Log):
        return _from_log(value, profile, options, notes)
    # A sensor's list of zones is in its own order, whichever program saved it.
    columns_first = isinstance(variables, MatlabVariables) and not (profile and profile.multizone)
    return arrays.photons_in(value, name, options, columns_first, notes), None, profile


def _reverse(photons: Photons, given: bool | float, notes: list[str]) -> None:
    span = photons.known_gate or photons.time_range()
    last = float(sum(span) if given is True else given)
    photons.reverse(last)
    photons.known_gate = photons.known_gate and (last - span[1], last - span[0])
    photons.response = None if photons.response is None else photons.response[::-1]
    photons.reversed_from = last
    notes.append(f"reversed the times, as {last:.10g} less each (data.reverse)")


def _edges_as_peaks(photons: Photons, notes: list[str]) -> None:
    if not isinstance(photons, Scans) or not photons.bins:
        raise InputError("data.kind=gated is for cubes, with a gate's counts at each step; remove it")
    scale = edges.edge_scale(photons.stored(photons.scan_count // 2))
    photons.change(lambda _, sweep: edges.edges_as_peaks(sweep, scale))
    notes.append(
        f"took each {'rising' if scale > 0 else 'falling'} edge of the sweep as a surface (data.kind)"
    )


def read_photons(
    path: Path, files: ExitStack, options: ReadOptions, notes: list[str]
) -> tuple[Photons, ReadOptions]:
    """The photons, and the options with what their profile adds. Open files are left on `files`."""
    profile, log = chosen_profile(options), None
    options = reading_options(options, profile)
    is_dump = profile and profile.raw and path.is_file() and not (options.format or registry.recognised(path))
    layout = raw.RawLayout.described(options, notes, profile) if is_dump or options.raw is not None else None
    with containers.named(path, bags.is_bag(path) or (path.is_dir() and options.format is not None)):
        if layout is not None:
            photons = raw.read(path, layout, notes, options.seed)
        elif isinstance(content := containers.opened(path, files, options, notes), Photons):
            photons = content
        else:
            photons, log, profile = _from_variables(content, profile, options, notes)
            photons.heeded |= {"variable", *["decimal", "header"] * tables.recognises(path, b"")}
        if options.reverse is not None and options.reverse is not False and layout is None:
            _reverse(photons, options.reverse, notes)
        if options.kind == "gated":
            _edges_as_peaks(photons, notes)
        given = options
        if profile is not None:
            options = apply_profile(photons, profile, options, notes, None if options.reverse else log)
        notes += given.unheeded(photons.heeded)
        return photons, options
