"""PicoQuant PTU T3 images, through ptufile. Each scan becomes a histogram."""

import logging
from pathlib import Path

import numpy as np
import ptufile
from scipy import sparse

from ... import limits
from ...errors import InputError
from ..cubes import from_cubes
from ..options import ReadOptions
from ..photons import Photons


def _quiet(_: logging.LogRecord) -> bool:
    return False  # real files log harmless complaints about their tags


def read(path: Path, options: ReadOptions, notes: list[str]) -> Photons:
    logger = logging.getLogger("ptufile")
    logger.addFilter(_quiet)
    try:
        with ptufile.PtuFile(path) as file:
            return _read(file, path.stat().st_size, options, notes)
    finally:
        logger.removeFilter(_quiet)


def _read(file: ptufile.PtuFile, size: int, options: ReadOptions, notes: list[str]) -> Photons:
    if not (file.is_t3 and file.is_image):
        raise InputError(
            "it is not a T3 image, so its photons have no pixels; record in T3 image mode with line markers"
        )
    if file.record_offset + 4 * file.number_records > size:
        raise InputError(
            f"it is cut off before the last of its {file.number_records:,} records; copy it again"
        )
    limits.loadable("the records", (file.number_records,), 4)
    scans, height, width, _, seen_bins = file.shape
    shape, channels = limits.image_shape((height, width)), file.active_channels
    bins = max(seen_bins, round(file.global_resolution / file.tcspc_resolution))
    limits.within("the number of bins", bins, limits.MAX_BINS, "record with coarser bins")
    limits.loadable("one scan", (height, width, seen_bins), 4)
    if options.channel is not None and options.channel not in channels:
        raise InputError(f"data.channel={options.channel} has no photons; choose from {list(channels)}")
    if options.channel is None and len(channels) > 1:
        notes.append(f"added up the channels {list(channels)} (data.channel)")
    records, channel = file.read_records(), -1 if options.channel is None else options.channel - channels[0]

    decoded = (
        file.decode_image(records=records, frame=scan, channel=channel, dtype=np.uint32)
        for scan in range(scans)
    )
    cubes = [sparse.csr_array(cube.reshape(height * width, seen_bins)) for cube in decoded]
    photons = from_cubes(cubes.__getitem__, scans, shape, bins, options.seed)
    photons.layout = f"a PicoQuant T3 image, {scans} scans of {bins} bins"
    photons.bin_seconds = file.tcspc_resolution
    chosen = file.number_photons
    if options.channel is not None:
        chosen = int(np.count_nonzero(file.decode_records(records)["channel"] == options.channel))
    photons.lost = (
        ("in other channels", file.number_photons - chosen),
        ("between lines or in unfinished scans", chosen - round(photons.total())),
    )
    return photons
