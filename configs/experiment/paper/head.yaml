# @package _global_
# The static scene, with and without the spatial model. A stand-in: the paper's data is not public.
defaults:
  - override /data: head
  - override /model: o3dsp

model:
  walk_variance: 10.0
  signal_rate: 0.1
  stay_prob: 0.99
  signal_smoothing: 0.5
figure:
  _target_: o3dsp_torch.paper.images.head
  name: head
  moments: [100, 500, 5000]
