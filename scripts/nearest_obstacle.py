"""From a camera process, through a pipe, to a ROS 2 bag and the nearest obstacle's distance.

python scripts/nearest_obstacle.py runs/obstacle
"""

import subprocess
import sys
import time
from pathlib import Path

import torch

from o3dsp_torch import Camera, MapStream, PyramidFilter, Timing
from o3dsp_torch.outputs.ros_bag import BagWriter
from o3dsp_torch.outputs.writer import Sensor, Snapshot
from o3dsp_torch.recordings.live import LiveFrames


def main(bag_folder: Path) -> None:
    if bag_folder.exists():
        sys.exit(f"{bag_folder} exists; give a new folder for the bag")
    layer = PyramidFilter(period=153, pulse_std=1.2)
    layer.estimate(layer(torch.full((32, 32), torch.nan)))  # compile before the camera starts
    sensor = Sensor(153, 1.2, timing=Timing(400e-12), camera=Camera.from_fov((32, 32), 30), frame_rate=3000)
    bag = BagWriter(bag_folder, sensor, "lidar_optical_frame", "/lidar", start_time=time.time())

    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("camera.py")], stdout=subprocess.PIPE
    ) as camera:
        stream = MapStream(layer, LiveFrames(camera.stdout, raw="princeton_lightwave"), every=500)
        try:
            for frame, estimate, state, _ in stream:
                snapshot = Snapshot(sensor, frame, estimate, layer.extra_maps(state, estimate))
                bag.add(snapshot)
                sure = snapshot.surface.range[snapshot.surface.range_std < 0.1]
                if len(sure):
                    print(f"frame {frame:5}: nearest obstacle at {sure.min():.2f} m")
        finally:
            bag.close()
            camera.kill()
    print(
        f"latency: median {1e3 * stream.latency(0.5):.1f} ms, 99th percentile "
        f"{1e3 * stream.latency(0.99):.1f} ms"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/obstacle"))
