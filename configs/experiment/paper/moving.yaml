# @package _global_
# The moving scene, around its occlusion.
defaults:
  - override /data: rectangles
  - override /model: o3dsp

model:
  walk_variance: 100.0
  signal_rate: 0.1
  stay_prob: 0.5
  signal_smoothing: 0.5
figure:
  _target_: o3dsp_torch.paper.images.moving
  name: moving
  moments: [280, 400, 540]  # before, during and after
  entered: 1900
