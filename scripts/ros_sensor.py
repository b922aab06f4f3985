"""A simulated lidar on ROS 2 topics, which also checks the maps that `o3dsp ros` makes of it.

    o3dsp ros period=2500 sensor.pulse_std=14 sensor.bin_seconds=1e-11 &
    python scripts/ros_sensor.py --seconds 10

It sees a wall 3 m away under an empty sky. Every four seconds, a box stands somewhere before it for two.
Only rclpy and NumPy are used, as a driver would.
"""

import argparse
import array
import json
import time
from collections import deque
from pathlib import Path

import numpy as np
import rclpy
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, Image, LaserScan

SIDE, FOCAL, PERIOD, PULSE_STD, METRES = 32, 60.0, 2500, 14, 1e-11 * 299_792_458 / 2
ROW, COLUMN = np.mgrid[:SIDE, :SIDE]
SLANT = np.sqrt(1 + ((ROW - 15.5) ** 2 + (COLUMN - 15.5) ** 2) / FOCAL**2)
KINDS = ("scan", "depth")
SETTLED = 0.3  # seconds after a change, from which maps are scored


def depth_at(seconds: float) -> np.ndarray:
    depth, rng = np.where(ROW < 6, np.inf, 3.0), np.random.default_rng(int(seconds // 4))
    if seconds % 4 >= 2:
        left = rng.integers(SIDE - 8)
        depth[12:26, left : left + 8] = rng.uniform(0.5, 2.5)
    return depth


def frames_of(depth: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    shape = count, SIDE, SIDE
    draw, returns = rng.random(shape), depth * SLANT / METRES + PULSE_STD * rng.standard_normal(shape)
    daylight = np.where(draw > 0.85, PERIOD * rng.random(shape), np.nan)
    return np.where((draw < 0.05) & np.isfinite(depth), returns, daylight).astype("<f4")


class Sensor:
    def __init__(self, frames_per_message: int) -> None:
        self.node = rclpy.create_node("lidar")
        self.count = frames_per_message
        self.rng = np.random.default_rng(0)
        self.photons = self.node.create_publisher(Image, "/lidar/photons", qos_profile_sensor_data)
        self.info = self.node.create_publisher(CameraInfo, "/lidar/camera_info", qos_profile_sensor_data)
        self.node.create_subscription(
            Image, "/lidar/depth/image_rect", self.on_depth, qos_profile_sensor_data
        )
        self.node.create_subscription(LaserScan, "/lidar/scan", self.on_scan, qos_profile_sensor_data)
        self.start()

    def start(self) -> None:
        self.began, self.errors, self.nearest = time.time_ns(), list[tuple[float, float, float]](), np.nan
        self.unanswered = {kind: deque[int]() for kind in KINDS}
        self.latencies, self.answers = {kind: list[float]() for kind in KINDS}, dict.fromkeys(KINDS, 0)

    def describe(self) -> None:
        matrix = [FOCAL, 0.0, 15.5, 0.0, FOCAL, 15.5, 0.0, 0.0, 1.0]
        self.info.publish(CameraInfo(height=SIDE, width=SIDE, k=matrix))

    def send(self) -> None:
        frames = frames_of(depth_at((time.time_ns() - self.began) / 1e9), self.count, self.rng)
        image = Image(height=self.count * SIDE, width=SIDE, encoding="32FC1", step=4 * SIDE)
        image.data, image.header.frame_id = array.array("B", frames.tobytes()), "lidar_optical_frame"
        image.header.stamp.sec, image.header.stamp.nanosec = divmod(stamp := time.time_ns(), 10**9)
        for waiting in self.unanswered.values():
            waiting.append(stamp)
        self.photons.publish(image)

    def answer(self, kind: str, stamp: int) -> None:
        """A message's latency ends with the first output of each kind that includes it."""
        waiting = self.unanswered[kind]
        self.answers[kind] += 1
        while waiting and waiting[0] <= stamp:
            self.latencies[kind].append((time.time_ns() - waiting.popleft()) / 1e6)

    def on_depth(self, image: Image) -> None:
        stamp = image.header.stamp.sec * 10**9 + image.header.stamp.nanosec
        self.answer("depth", stamp)
        if (seconds := (stamp - self.began) / 1e9) > 0 and seconds % 2 > SETTLED and self.latencies["scan"]:
            depth, truth = np.frombuffer(image.data, "<f4").reshape(SIDE, SIDE), depth_at(seconds)
            right = np.isclose(depth, truth, rtol=0, atol=3 * PULSE_STD * METRES)
            self.errors.append((seconds, np.mean(~right & ~np.isnan(depth)), np.mean(np.isnan(depth))))

    def on_scan(self, scan: LaserScan) -> None:
        self.answer("scan", scan.header.stamp.sec * 10**9 + scan.header.stamp.nanosec)
        self.nearest = np.fmin.reduce(scan.ranges)


def megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--messages", type=float, default=200, help="a second")
    parser.add_argument("--frames", type=int, default=25, help="in a message")
    parser.add_argument("--pid", type=int, help="of the node, to watch its memory")
    options = parser.parse_args()
    rclpy.init()
    sensor, memory, sent = Sensor(options.frames), [], 0
    print("Waiting for the node", flush=True)
    while not sensor.latencies["scan"]:
        sensor.describe()
        sensor.send()
        rclpy.spin_once(sensor.node, timeout_sec=0.05)

    sensor.start()
    told = 0.0
    while (seconds := (time.time_ns() - sensor.began) / 1e9) < options.seconds:
        if seconds >= sent / options.messages:
            sensor.send()
            sent += 1
        if seconds >= told + options.seconds / 10:
            told = seconds
            sensor.describe()
            memory += [round(megabytes(options.pid), 1)] if options.pid else []
            print(f"{seconds:6.1f} s: nearest obstacle at {sensor.nearest:.2f} m", flush=True)
            sensor.nearest = np.nan  # a blind node sends no scan
        rclpy.spin_once(sensor.node, timeout_sec=max(0.0, sent / options.messages - seconds))

    tenths = np.array_split(np.array(sensor.errors), 10)
    figures = {
        "latency_ms": {
            kind: dict(zip(("median", "p99"), np.percentile(x, (50, 99)).round(1), strict=True))
            for kind, x in sensor.latencies.items()
        },
        "per_second": {kind: round(x / options.seconds, 1) for kind, x in sensor.answers.items()},
        "wrong_percent": [round(100 * part[:, 1].mean(), 3) for part in tenths],
        "unknown_percent": [round(100 * part[:, 2].mean(), 3) for part in tenths],
        "megabytes": memory,
    }
    print(json.dumps(figures))
    rclpy.shutdown()


if __name__ == "__main__":
    main()
