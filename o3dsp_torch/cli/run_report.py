"""What a run says of itself, in metrics.json and on the terminal."""

from pathlib import Path
from typing import Any

from ..filters.base import PhotonFilter
from ..robot.streaming import MapStream
from .sources import Source


def describe_run(
    source: Source, layer: PhotonFilter[Any], stream: MapStream, *, fused: bool, skipped: int, seconds: float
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
        "backend": "fused" if fused else "torch",
        "frames": stream.frame - skipped - stream.dropped,
        "frames_dropped": stream.dropped,
        "photons": tally and tally.total,
        "photons_dropped": dict(tally.dropped) if tally else {},
        "frames_per_second": stream.filtered / seconds,
        "filter_frames_per_second": stream.filtered / stream.filter_seconds,
        "latency_median": stream.latency(0.5),
        "latency_p99": stream.latency(0.99),
    }


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def print_report(metrics: dict[str, Any], out: Path) -> None:
    (height, width), unit = metrics["shape"], "histogram" if metrics["bins"] else "frame"
    photons = "" if metrics["photons"] is None else f", {metrics['photons']:,} photons"
    print(
        f"Read {metrics['source']} ({metrics['layout']}): {_counted(metrics['frames'], unit)} of "
        f"{height}x{width}{photons}"
    )
    for reason, count in metrics["photons_dropped"].items():
        print(f"Dropped {count:,} photons: {reason}")
    if metrics["frames_dropped"]:
        print(f"Dropped {metrics['frames_dropped']:,} more frames: the queue was full")
    whole, alone = (
        f"{metrics[key]:,.{int(metrics[key] < 10)}f}"
        for key in ("frames_per_second", "filter_frames_per_second")
    )
    print(
        f"{metrics['model']} on the {metrics['backend']} path: {whole} {unit}s a second "
        f"({alone} in the filter alone), {_counted(metrics['maps'], 'map')}"
    )
    if metrics["live"]:
        print(
            f"Latency: median {1e3 * metrics['latency_median']:.2f} ms, 99th percentile "
            f"{1e3 * metrics['latency_p99']:.2f} ms"
        )
    if accuracy := metrics.get("accuracy"):
        print(
            f"Over all maps: {accuracy['gross']:.2%} gross errors, the rest {accuracy['fine']:.2f} pulse "
            "widths RMS"
        )
    print(f"{'Interrupted; results so far' if metrics['interrupted'] else 'Results'} are in {out}")
