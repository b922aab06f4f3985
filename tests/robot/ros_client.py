"""Starts the node, treats it well and badly over real topics, and prints what came back as JSON.

It runs in a network of its own, and imports nothing of the package.
"""

import array
import json
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from rclpy.qos import qos_profile_sensor_data as sensor_data
from sensor_msgs.msg import CameraInfo, Image, LaserScan, PointCloud2
from std_srvs.srv import Trigger

SIDE, METRES = 16, 1e-11 * 299_792_458 / 2
rng, latest, seen = np.random.default_rng(0), {}, {}
assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this under scripts/isolated"
rclpy.init()
node = rclpy.create_node("client")
for topic, kind in {
    "depth/image_rect": Image,
    "depth/std": Image,
    "depth/camera_info": CameraInfo,
    "points": PointCloud2,
    "scan": LaserScan,
    "scan_clear": LaserScan,
}.items():
    node.create_subscription(
        kind, f"/lidar/{topic}", lambda message, topic=topic: latest.update({topic: message}), sensor_data
    )
node.create_subscription(
    DiagnosticArray, "/diagnostics", lambda message: latest.update(status=message.status[0]), 10
)
photons, histograms = (
    node.create_publisher(Image, f"/lidar/{name}", sensor_data) for name in ("photons", "histograms")
)
optics = node.create_publisher(CameraInfo, "/lidar/camera_info", sensor_data)
odometry = node.create_publisher(Odometry, "/odom", 10)
clock = [1000 * 10**9]


def image(values, encoding):
    message = Image(height=values.shape[0], width=values.shape[1], encoding=encoding, step=values[0].nbytes)
    message.data = array.array("B", values.tobytes())
    message.is_bigendian = int(values.dtype.byteorder == ">")
    clock[0] += 10**6
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(clock[0], 10**9)
    message.header.frame_id = "front_optical_frame"
    return message


def frames(tof, count=1, side=SIDE):
    """A wall under four rows of sky. The first column is dead."""
    shape = count, side, side
    times = np.where(
        rng.random(shape) < 0.5, tof + 14 * rng.standard_normal(shape), 1 + 2499 * rng.random(shape)
    )
    sky = 1 + 2499 * rng.random((count, 4, side))
    times[:, :4], times[..., 0] = np.where(rng.random(sky.shape) < 0.1, sky, np.nan), np.nan
    return times.reshape(-1, side).astype("<f4")


def depth():
    found = latest.get("depth/image_rect")
    return (
        np.full((SIDE, SIDE), -1.0)
        if found is None
        else np.frombuffer(found.data, "<f4").reshape(found.height, -1)
    )


def shows(tof):
    return lambda: abs(depth()[8, 8] / (tof * METRES) - 1) < 0.02


def figure(key):
    return float({x.key: x.value for x in latest["status"].values}.get(key, 0)) if "status" in latest else 0


def level():
    return latest["status"].level[0] if "status" in latest else None


def until(done, send=None, seconds=60):
    """The seconds that it took."""
    began = time.monotonic()
    while not done():
        assert time.monotonic() < began + seconds and process.poll() is None, (seen, latest.get("status"))
        if send:
            send()
        pause = time.monotonic() + 0.005
        while time.monotonic() < pause:
            rclpy.spin_once(node, timeout_sec=0.005)
    return time.monotonic() - began


def call(kind, name, **fields):
    client = node.create_client(kind, name)
    until(client.service_is_ready)
    until((future := client.call_async(kind.Request(**fields))).done)
    return future.result()


def start(*arguments):
    started = subprocess.Popen(
        [sys.executable, "-m", "o3dsp_torch", "ros", *arguments], stdout=subprocess.PIPE, text=True
    )
    assert any(line.startswith("Ready") for line in started.stdout)
    latest.clear()
    return started


def stacked(tof):
    optics.publish(CameraInfo(height=SIDE, width=SIDE, k=[100.0, 0.0, 7.5, 0.0, 100.0, 7.5, 0.0, 0.0, 1.0]))
    photons.publish(image(np.nan_to_num(frames(tof, 20)).astype(">u2"), "16UC1"))


def over_topics():
    until(
        lambda: shows(1500)() and np.isinf(depth()[0, 8]) and level() == 0 and len(latest) == 7,
        lambda: photons.publish(image(frames(1500), "32FC1")),
    )
    header, scan = latest["depth/image_rect"].header, latest["scan"]
    seen["first"] = {
        "frames": [header.frame_id, scan.header.frame_id],
        "stamp": header.stamp.sec,
        "dead": bool(np.isnan(depth()[:, 0]).all()),
        "scan": scan.ranges[8],
        "std": float(np.frombuffer(latest["depth/std"].data, "<f4")[8 * SIDE + 8]),
        "cloud": [latest["points"].height, latest["points"].width],
        "period": call(GetParameters, "/o3dsp/get_parameters", names=["period"]).values[0].integer_value,
    }

    until(lambda: shows(700)() and latest["depth/camera_info"].k[0] == 100, lambda: stacked(700))
    seen["seconds to unknown"] = until(lambda: np.isnan(depth()).all())
    until(lambda: level() == 2)
    for _ in range(10):
        del latest["depth/image_rect"]
        until(lambda: "depth/image_rect" in latest)
    stamps = (latest[topic].header.stamp for topic in ("scan", "points", "depth/image_rect"))
    seen["newer than the input"] = [x.sec * 10**9 + x.nanosec > clock[0] for x in stamps]
    until(lambda: shows(900)() and level() == 0, lambda: stacked(900))
    seen["reset"] = call(Trigger, "/lidar/reset").success

    def mischief():
        cut, lost = image(frames(900), "32FC1"), Odometry()
        cut.data, lost.pose.pose.position.x = cut.data[:-5], np.nan
        for message in (cut, image(frames(900), "bayer_rggb8"), image(frames(900, side=5), "32FC1")):
            photons.publish(message)
        odometry.publish(lost)
        stacked(900)
        clock[0] -= 10**10
        stacked(900)
        clock[0] += 10**10
        photons.publish(image(frames(900, 300), "32FC1"))

    kinds = ("malformed messages", "size changes", "backward stamps", "dropped frames")
    until(lambda: all(map(figure, kinds)), mischief)
    until(lambda: shows(1200)() and level() == 0, lambda: stacked(1200))
    until(
        lambda: depth().shape == (12, 12) and shows(1000)(),
        lambda: photons.publish(image(frames(1000, side=12), "32FC1")),
    )
    peak = 2 + 90 * np.exp(-0.5 * ((np.arange(250) - 199.5) / 1.4) ** 2)
    until(
        shows(2000),
        lambda: histograms.publish(image(rng.poisson(peak, (12, 12, 250)).astype("<u2"), "16UC250")),
    )
    seen["failures"] = figure("failures")


def stop(number):
    process.send_signal(number)
    seen[number.name] = process.wait(30)


given = ["sensor.pulse_std=14", "sensor.bin_seconds=1e-11", "sensor.fov_degrees=10", "input.capacity=60000"]
process = start(*given, "--ros-args", "-p", "period:=2500", "-p", "input.mount:=[0.0,0.0,0.0,0.0,0.0,0.0]")
try:
    over_topics()
    stop(signal.SIGTERM)
    scene = [
        "data=walk",
        "data.scene.walk_variance=0",
        "data.frames=3000",
        "sensor.frame_rate=1000",
        "input.odometry=null",
    ]
    process = start(*scene, "--ros-args", "--params-file", sys.argv[1])
    until(lambda: np.isfinite(depth()).mean() > 0.5 and depth().max() != -1)
    until(lambda: figure("frames") == 3000 and level() == 2)
    seen["replayed"] = latest["depth/image_rect"].header.frame_id
    stop(signal.SIGINT)
finally:
    process.kill()
print(json.dumps(seen))
