"""The rules by which Nav2's obstacle layer and collision monitor take a scan, with Nav2's defaults.

They follow `obstacle_layer.cpp` and `observation_buffer.cpp` of nav2_costmap_2d, and `scan.cpp`,
`source.cpp`, `polygon.cpp` and `collision_monitor_node.cpp` of nav2_collision_monitor. A `pose` is the
rotation and the position of the scan's frame in the odometry's, when the scan was stamped.
"""

import json

import numpy as np
from matplotlib.path import Path

CELL, UPDATE_SECONDS = 0.05, 0.2  # of the costmap
SOURCE_DEFAULTS = {
    "data_type": "LaserScan",
    "marking": True,
    "clearing": False,
    "inf_is_valid": False,
    "min_obstacle_height": 0.0,
    "max_obstacle_height": 0.0,
    "obstacle_min_range": 0.0,
    "obstacle_max_range": 2.5,
    "raytrace_max_range": 3.0,
    "expected_update_rate": 0.0,
}


def seconds(scan):
    return scan.header.stamp.sec + scan.header.stamp.nanosec / 1e9


def points(scan, ranges, pose):
    """Both drop NaN and infinity, and whatever else lies outside the scan's own limits."""
    kept = (ranges >= scan.range_min) & (ranges < scan.range_max)
    angles = scan.angle_min + scan.angle_increment * np.flatnonzero(kept)
    flat = ranges[kept, None] * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    return flat @ pose[0].T + pose[1]


def cells(places):
    return set(map(tuple, np.floor(places[:, :2] / CELL).astype(int).tolist()))


class ObstacleLayer:
    def __init__(self, parameters):
        names = parameters["observation_sources"].split()
        self.sources = [SOURCE_DEFAULTS | parameters[name] for name in names]
        assert all(x.keys() == {"topic", *SOURCE_DEFAULTS} for x in self.sources), "a key is not modelled"
        assert all(x["data_type"] == "LaserScan" for x in self.sources)
        self.heights = parameters.get("min_obstacle_height", 0.0), parameters.get("max_obstacle_height", 2.0)
        self.lethal, self.heard, self.updated = set(), 0.0, -np.inf

    def take(self, scans, pose, now):
        """An update takes the newest scan of each topic. All sources clear, and then all mark."""
        self.heard = now
        if now - self.updated < UPDATE_SECONDS - 1e-6:
            return
        marks, origin, self.updated = set(), pose[1], now
        for source in self.sources:
            scan = scans[source["topic"]]
            endless = np.isposinf(scan.ranges) & source["inf_is_valid"]
            hits = points(scan, np.where(endless, scan.range_max - 1e-4, scan.ranges), pose)
            hits = hits[
                (source["min_obstacle_height"] <= hits[:, 2]) & (hits[:, 2] <= source["max_obstacle_height"])
            ]
            lengths = np.linalg.norm(hits - origin, axis=1)
            if source["clearing"]:
                rays = (hits - origin) * np.minimum(1, source["raytrace_max_range"] / lengths)[:, None]
                self.lethal -= cells((origin + np.linspace(0, 1, 120)[:, None, None] * rays).reshape(-1, 3))
            if source["marking"]:
                near = (source["obstacle_min_range"] <= lengths) & (lengths < source["obstacle_max_range"])
                marks |= cells(hits[near & (self.heights[0] <= hits[:, 2]) & (hits[:, 2] <= self.heights[1])])
        self.lethal |= marks

    def is_current(self, now):
        """The controller waits while it is not."""
        return all(now - self.heard <= (x["expected_update_rate"] or np.inf) for x in self.sources)

    def marks(self):
        """(n, 2): the centres of the lethal cells."""
        return (np.array(sorted(self.lethal)).reshape(-1, 2) + 0.5) * CELL


class CollisionMonitor:
    def __init__(self, parameters):
        (source,) = (parameters[name] for name in parameters["observation_sources"])
        assert source.get("type", "scan") == "scan"
        self.topic = source["topic"]
        self.timeout = source.get("source_timeout", parameters.get("source_timeout", 2.0))
        zones = [parameters[name] for name in parameters["polygons"]]
        assert all((x["type"], x["action_type"]) == ("polygon", "stop") for x in zones), "not modelled"
        self.zones = [(Path(json.loads(x["points"])), x.get("min_points", 4)) for x in zones]
        self.latest = None

    def take(self, scans, pose, _):
        scan = scans[self.topic]
        self.latest = seconds(scan), points(scan, scan.ranges, pose)

    def objection(self, position, now):
        """To the motion of a robot at `position` (x, y) that faces along x."""
        if self.latest is None or now - self.latest[0] > (self.timeout or np.inf):
            return "stale" if self.timeout else None
        around = self.latest[1][:, :2] - position
        inside = any(zone.contains_points(around).sum() >= least for zone, least in self.zones)
        return "obstacle" if inside else None
