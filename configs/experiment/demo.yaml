# @package _global_
# What scripts/demo shows: a camera that moves through a dim room, beside the same photons without odometry.
defaults:
  - override /data: room

compare: pyramid
data:
  frames: 40  # captures
  bins: 340
  scene:
    speed: 0.8
    signal: 1.0
    ambient: 10.0
sensor:
  frame_rate: 30.0
