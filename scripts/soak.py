"""Streams many 32x32 frames through a filter, and reports memory and whether the state is finite."""

import argparse
import itertools
import sys

import psutil

from o3dsp_torch import O3DSP, MapStream, Pulse, SurfaceTracker
from o3dsp_torch.simulation.scenes import MovingRectangles
from o3dsp_torch.simulation.simulator import Simulation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000_000)
    parser.add_argument("--model", choices=("o3dsp", "tracker"), default="tracker")
    options = parser.parse_args()

    loop = list(Simulation(MovingRectangles((32, 32)), Pulse.gaussian(14.1), 9600).chunks(400))
    layer = (O3DSP if options.model == "o3dsp" else SurfaceTracker)(2500.0, 14.1)
    megabytes = []
    for shown in MapStream(layer, itertools.islice(itertools.cycle(loop), options.frames // 400), every=2000):
        if not all(field.isfinite().all() for field in (*shown.state, *shown.estimate)):
            sys.exit(f"not finite after {shown.frame:,} frames")
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
    early, late = max(megabytes[: len(megabytes) // 10 + 1]), max(megabytes)
    print(
        f"{shown.frame:,} frames, all finite; "
        f"peak memory {early:.1f} MB in the first tenth, {late:.1f} MB in all"
    )


if __name__ == "__main__":
    main()
