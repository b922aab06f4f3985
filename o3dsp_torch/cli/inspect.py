"""o3dsp inspect: what a recording holds, and how to run it."""

import shlex

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from ..errors import InputError
from ..outputs.plots import Panel
from ..recordings.recording import Recording, open_recording
from ..terminal import printable, progress, say
from .config import flattened, plain
from .parts.folder import Results, write_json
from .parts.sources import describe_faults, read_options
from .schema import Inspect

_RESULTS = ("inspect.png", "inspect.json")
_BINS = 400
_USUAL = {"data.keep_reflection": False}  # the rest are null


def _count(recording: Recording, shown: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Photons per pixel, and the time histogram with its edges."""
    # A whole number of the file's bins to each of ours, or the plot would show beats.
    width = np.ceil(recording.period / _BINS) if recording.period % 1 == 0 else recording.period / _BINS
    bins = int(np.ceil(recording.period / width))
    if recording.histogram_count:  # which must fit in memory
        bins = min(bins, max(8, 2**25 // (recording.shape[0] * recording.shape[1])))
    image, histogram = np.zeros(recording.shape, np.int64), np.zeros(bins, np.int64)
    if recording.histogram_count:
        for counts in recording.histograms(bins):
            image += counts.double().sum(-1).round().long().numpy()
            histogram += counts.double().sum((0, 1)).round().long().numpy()
        return image, histogram, recording.histogram_origin + np.linspace(0, recording.period, bins + 1)
    with progress(desc="Counting", shown=shown, total=len(recording), unit=" frames") as bar:
        for chunk in recording.chunks():
            seen = ~np.isnan(chunk.numpy())
            image += seen.sum(0)
            histogram += np.histogram(chunk.numpy()[seen], bins, (0, bins * width))[0]
            bar.update(len(chunk))
    return image, histogram, recording.origin + width * np.arange(bins + 1)


def _draw(recording: Recording, image: np.ndarray, histogram: np.ndarray, edges: np.ndarray) -> Figure:
    figure = Figure((13, 3.8), layout="constrained")
    times, counts, faults = figure.subplots(1, 3, width_ratios=(1.6, 1, 1))
    times.stairs(histogram, edges, fill=True)
    times.set(
        title="Photons by time",
        xlabel="time, in the file's unit",
        yscale="log" if histogram.any() else "linear",
    )
    brightness = colors.Normalize(0, max(1, np.percentile(image, 99)))
    Panel("Photons by pixel", image, "gray", brightness).draw(counts)
    marks = recording.hot_pixels.astype(float) - recording.dead_pixels
    panel = Panel("Hot (red) and dead (blue) pixels", marks, "bwr", colors.Normalize(-1, 1))
    panel.draw(faults, colorbar=False)
    return figure


def _overrides(config: Inspect) -> list[str]:
    """The reading options that were given, as they were typed."""
    return [
        f"{key}=" + (f"[{','.join(map(str, value))}]" if isinstance(value, list) else str(value))
        for key, value in flattened({name: plain(config[name]) for name in ("data", "sensor")}).items()
        if value is not _USUAL.get(key) and key != "data.source"
    ]


def _quoted(word: str) -> str:
    """For a shell. What cannot be printed takes bash's escapes."""
    if printable(word) == word:
        return shlex.quote(word)
    return "$'" + printable(word.replace("\\", "\\\\").replace("'", "\\'")) + "'"


def main(config: Inspect) -> None:
    results = Results(config, "inspect", _RESULTS)
    with open_recording(check=False, **read_options(config)) as recording, results.staged() as stage:
        image, histogram, edges = _count(recording, config.progress)
        try:
            pulse_std, pulse = recording.pulse_std, f"{recording.pulse_std:.4g}"
        except InputError:
            pulse_std, pulse = None, "not found; put the sensor's own figure in the command below"
        recording.notes.extend(f"warning: a run will stop, since {doubt}" for doubt in recording.doubts())
        tally, (height, width) = recording.tally, recording.shape
        words = [
            "data=recording",
            *_overrides(config),
            *([] if recording.pulse else [f"sensor.pulse_std={pulse if pulse_std else 'WIDTH'}"]),
        ]
        command = " ".join(map(_quoted, ["o3dsp", "run", *words]))
        _draw(recording, image, histogram, edges).savefig(stage / "inspect.png", dpi=110)
        facts = {
            "layout": recording.layout,
            "shape": recording.shape,
            "frames": None if recording.is_bright else len(recording),
            "histograms": recording.histogram_count,
            "photons": tally.total,
            "photons_dropped": dict(tally.dropped),
            "origin": recording.origin,
            "period": recording.period,
            "pulse_std": pulse_std,
            "bin_seconds": recording.bin_seconds,
            "hot_pixels": int(recording.hot_pixels.sum()),
            "dead_pixels": int(recording.dead_pixels.sum()),
            "notes": recording.notes,
            "command": command,
        }
        write_json(stage / "inspect.json", facts)

    unit = (
        f"{recording.bin_seconds:.4g} s"
        if recording.bin_seconds
        else "the file's own; give o3dsp run sensor.bin_seconds for metres"
    )
    frames = "" if recording.histogram_count else f"{len(recording):,} frames of "
    say(f"Layout       {recording.layout}: {frames}{height}x{width}")
    say(f"Photons      {tally.total:,} ({tally.total / image.size:.3g} a pixel)")
    for reason, count in tally.dropped.items():
        say(f"Dropped      {count:,}: {reason}")
    say(f"Gate         from {recording.origin:.10g}, {recording.period:.10g} long")
    say(f"Time unit    {unit}", f"Pulse width  {pulse}", f"Faults       {describe_faults(recording)}")
    for note in recording.notes:
        say(f"- {note}")
    say(f"Picture      {results.path_of('inspect.png')}", "", command)
