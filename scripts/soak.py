"""Streams many 32x32 frames through a filter, and scores its maps and its memory from start to end.

It fails if a map is not finite, or if any tenth of the run is clearly worse than the best one.
"""

import argparse
import sys

import psutil
import torch

from o3dsp_torch import O3DSP, MapStream, Pulse, PyramidFilter, scoring
from o3dsp_torch.simulation.conditions import Conditions
from o3dsp_torch.simulation.outdoors import Outdoors
from o3dsp_torch.simulation.scenes import Head, MovingRectangles
from o3dsp_torch.simulation.simulator import Simulation

SHAPE, PULSE_STD = (32, 32), 14.1
SCENES = {  # each with a spacing of maps that samples its cycle alike in every tenth
    "rectangles": (MovingRectangles(SHAPE), Conditions(), 800),
    "dim": (Head(SHAPE), Conditions(), 2500),
    "outdoors": (Outdoors(SHAPE, cycle=10_000), Conditions(1, sun=0.5, fog=0.2, wrap=True), 1000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1_000_000)
    parser.add_argument("--model", choices=("o3dsp", "pyramid"), default="pyramid")
    parser.add_argument("--scene", choices=tuple(SCENES), default="rectangles")
    options = parser.parse_args()

    scene, conditions, every = SCENES[options.scene]
    simulation = Simulation(scene, Pulse.gaussian(PULSE_STD), options.frames, conditions=conditions)
    pyramid = PyramidFilter(scene.period, PULSE_STD, **simulation.calibration())
    layer = O3DSP(scene.period, PULSE_STD) if options.model == "o3dsp" else pyramid
    sums, megabytes = torch.zeros(10, len(scoring.SUMS), dtype=torch.float64), []
    for shown in MapStream(layer, simulation.chunks(100), every=every):
        if not all(field.isfinite().all() for field in (*shown.state, *shown.estimate)):
            sys.exit(f"not finite after {shown.frame:,} frames")
        truth = torch.from_numpy(simulation.truth(shown.frame).tof)
        sums[10 * (shown.frame - 1) // options.frames] += scoring.error_sums(shown.estimate, truth, PULSE_STD)
        megabytes.append(psutil.Process().memory_info().rss / 1e6)

    tenths = [scoring.scores(row) for row in sums if row.any()]
    for name, form in (("gross", ".2%"), ("fine", ".3f"), ("coverage", ".0%")):
        print(f"{name:9}", *(f"{tenth[name]:7{form}}" for tenth in tenths))
    early, late = max(megabytes[: len(megabytes) // 10 + 1]), max(megabytes)
    print(f"{options.frames:,} frames; peak memory {early:.1f} MB in the first tenth, {late:.1f} MB in all")
    for name, slack in (("gross", 0.005), ("fine", 0.05)):
        values = [tenth[name] for tenth in tenths]
        if any(value > 1.5 * min(values[: k + 1]) + slack for k, value in enumerate(values)):
            sys.exit(f"the {name} error grew during the run")


if __name__ == "__main__":
    main()
