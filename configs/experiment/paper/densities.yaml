# @package _global_
# The densities of a signal and a background photon.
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
    tof: 750.0
figure:
  _target_: o3dsp_torch.paper.single_pixel.densities
  name: densities
