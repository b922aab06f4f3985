# @package _global_
# A sine wave with two jumps in w, and cross-correlation on the same photons. The wave's size is ours.
defaults:
  - override /data: pixel
  - override /model: o3dsp

model:
  walk_variance: 100.0
  signal_rate: 0.01
  stay_prob: 1.0
  signal_smoothing: 0.0
data:
  frames: 2000
  scene:
    tof: 750.0
    swing: 300.0
    swing_frames: 1000.0
    signal_prob: 0.3
    bright_prob: 0.8
    bright_frames: [600, 1100]
figure:
  _target_: o3dsp_torch.paper.single_pixel.sine
  name: sine
  batches: [10, 50, 100]
