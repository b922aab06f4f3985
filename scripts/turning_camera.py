"""The pyramid's gross errors on a fast-turning camera, without and with the warp from odometry."""

import argparse

import torch

from o3dsp_torch import Pulse, PyramidFilter, StateWarper, Timing, scoring
from o3dsp_torch.simulation.panorama import TurningCamera
from o3dsp_torch.simulation.simulator import Simulation


def gross_errors(scene: TurningCamera, seed: int, motion: float, warped: bool) -> float:
    simulation, layer = (
        Simulation(scene, Pulse.gaussian(1.0), 300, seed),
        PyramidFilter(scene.period, 1.0, motion),
    )
    warp, state, sums = StateWarper(layer, scene.camera, Timing(1e-10)), None, []
    for count, frame in enumerate(simulation.frames(), 1):
        if warped and state is not None:
            state = warp(state, scene.rotation(1))
        state = layer(frame, state)
        if count >= 100 and count % 25 == 0:
            sums.append(
                scoring.error_sums(layer.estimate(state), torch.from_numpy(simulation.truth(count).tof), 1.0)
            )
    return scoring.scores(torch.stack(sums).sum(0))["gross"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=8)
    parser.add_argument("--speed", type=float, default=0.7, help="pixels per frame")
    options = parser.parse_args()
    scenes = [TurningCamera(speed=options.speed, seed=(9, room)) for room in range(options.rooms)]

    def mean(motion: float, warped: bool) -> float:
        return sum(gross_errors(scene, room, motion, warped) for room, scene in enumerate(scenes)) / len(
            scenes
        )

    # Without the warp, the pyramid gets the best of three guesses at the motion.
    plain = min(mean(factor * options.speed, warped=False) for factor in (0.5, 1, 2))
    warped = mean(0.03, warped=True)
    print(f"gross errors: {plain:.2%} without the warp, {warped:.2%} with it, ratio {warped / plain:.2f}")


if __name__ == "__main__":
    main()
