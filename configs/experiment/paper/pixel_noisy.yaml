# @package _global_
# One pixel converging, with mostly background.
defaults:
  - override /data: pixel
  - override /model: o3dsp

model:
  walk_variance: 100.0
  signal_rate: 0.01
  stay_prob: 1.0
  signal_smoothing: 0.0
data:
  scene:
    detect_prob: 0.5
    signal_prob: 0.3
figure:
  _target_: o3dsp_torch.paper.single_pixel.convergence
  name: pixel_noisy
