"""What a run says of itself, in metrics.json and on the terminal."""

import math
from pathlib import Path
from typing import Any

from ...filters.base import PhotonFilter
from ...odometry.state import Egomotion
from ...terminal import say
from ..parts.sources import Source
from .snapshots import RunStream


def _journey(motion: Egomotion | None) -> dict[str, Any] | None:
    if motion is None:
        return None
    angles, lengths = motion.covariance.diagonal().view(2, 3).sum(1).sqrt().tolist()
    return {"poses_given": bool(motion.guided), "std_degrees": math.degrees(angles), "std_metres": lengths}


def describe_run(
    source: Source, layer: PhotonFilter[Any], stream: RunStream, *, fused: bool, skipped: int, seconds: float
) -> dict[str, Any]:
    """`skipped` frames came before the saved state that the run went on from."""
    tally = source.tally() if source.tally else None
    return {
        "source": source.name,
        "layout": source.layout,
        "live": source.frame_count is None,
        "shape": source.shape,
        "bins": source.bins,
        "origin": source.sensor.origin,
        "period": source.sensor.period,
        "pulse_std": source.sensor.pulse_std,
        "bin_seconds": source.sensor.timing and source.sensor.timing.bin_seconds,
        "notes": source.notes,
        "model": type(layer).__name__,
        "odometry": _journey(stream.egomotion()),
        "backend": "fused" if fused else "torch",
        "frames": stream.frame - skipped - stream.dropped,
        "frames_dropped": stream.dropped,
        "photons": tally and tally.total,
        "photons_dropped": dict(tally.dropped) if tally else {},
        "frames_per_second": stream.filtered / seconds,
        "filter_frames_per_second": stream.filtered / stream.filter_seconds,
        "filter_seconds": stream.filter_seconds,
        "map_seconds": stream.map_seconds,
        "compared": stream.comparison and stream.comparison.describe(),
        "latency_median": stream.latency(0.5),
        "latency_p99": stream.latency(0.99),
    }


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _figure(value: float) -> str:
    return f"{value:,.{int(value < 10)}f}"


def _errors(accuracy: dict[str, float]) -> str:
    rest = "" if math.isnan(accuracy["fine"]) else f", the rest {accuracy['fine']:.2f} pulse widths RMS"
    return f"{accuracy['gross']:.2%} gross errors{rest}"


def _read(metrics: dict[str, Any]) -> str:
    (height, width), unit = metrics["shape"], "histogram" if metrics["bins"] else "frame"
    photons = "" if metrics["photons"] is None else f", {metrics['photons']:,} photons"
    amount = f"{_counted(metrics['frames'], unit)} of {height}x{width}{photons}"
    return f"{metrics['source']} ({metrics['layout']}): {amount}"


def _dropped(metrics: dict[str, Any]) -> list[str]:
    lines = [f"{count:,} photons: {reason}" for reason, count in metrics["photons_dropped"].items()]
    if metrics["frames_dropped"]:
        lines.append(f"{metrics['frames_dropped']:,} more frames: the queue was full")
    return lines


def _outcome(metrics: dict[str, Any]) -> list[str]:
    rate = metrics["filter_frames_per_second"] / (1 - metrics["map_seconds"] / metrics["filter_seconds"])
    lines = [
        f"{metrics['model']} {'with odometry' if metrics['odometry'] else 'alone'}, on the "
        f"{metrics['backend']} path: takes in {_figure(rate)} {'histogram' if metrics['bins'] else 'frame'}s "
        f"a second, and needs {_figure(1e3 * metrics['map_seconds'] / metrics['maps'])} ms for a map"
    ]
    if (journey := metrics["odometry"]) and not journey["poses_given"]:
        lines.append(
            f"The camera's last pose has a standard deviation of {journey['std_degrees']:.1f} degrees and "
            f"{journey['std_metres']:.2g} m"
        )
    if metrics["live"]:
        lines.append(
            f"Latency: median {1e3 * metrics['latency_median']:.2f} ms, 99th percentile "
            f"{1e3 * metrics['latency_p99']:.2f} ms"
        )
    if accuracy := metrics.get("accuracy"):
        lines.append(f"Over all maps: {_errors(accuracy)}")
        if other := metrics["compared"]:
            alone = " without odometry," * bool(metrics["odometry"])
            lines.append(f"{other['model']}{alone} on the same photons: {_errors(other['accuracy'])}")
    return lines


def _time_taken(metrics: dict[str, Any]) -> str:
    whole, compiling, filtering = (metrics[key] for key in ("seconds", "compile_seconds", "filter_seconds"))
    source = "simulating" if metrics["layout"] == "simulated" else "reading"
    return (
        f"{_counted(metrics['maps'], 'map')} took {whole:.1f} s: {filtering:.1f} s in the filter, "
        f"{compiling:.1f} s compiling, and {whole - compiling - filtering:.1f} s {source} and drawing"
    )


def facts_of(metrics: dict[str, Any]) -> dict[str, list[str]]:
    """For report.html, by heading."""
    notes, gate = metrics["notes"], f"times from {metrics['origin']:.10g}, over {metrics['period']:.10g}"
    warnings = [note.removeprefix("warning: ") for note in notes if note.startswith("warning: ")]
    return {
        "Read": [
            _read(metrics),
            f"{gate}, with a pulse width of {metrics['pulse_std']:.4g}",
            *_outcome(metrics),
        ],
        "Assumed": [note for note in notes if not note.startswith("warning: ")],
        "Dropped": _dropped(metrics),
        "Warnings": warnings + ["the run ended early"] * metrics["interrupted"],
    }


def print_report(metrics: dict[str, Any], out: Path, page: Path | None) -> None:
    say(f"Read {_read(metrics)}", *(f"Dropped {line}" for line in _dropped(metrics)), *_outcome(metrics))
    say(_time_taken(metrics))
    where = f"{'Interrupted; results so far' if metrics['interrupted'] else 'Results'} are in {out}"
    say(f"{where}; open {page}" if page else where)
