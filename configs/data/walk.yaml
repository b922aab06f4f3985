# Ranges that each take a random walk.
defaults:
  - simulated
  - _self_

scene:
  _target_: o3dsp_torch.simulation.scenes.RandomWalk
  shape: [16, 16]
  walk_variance: 4.0
  detect_prob: 0.5
  signal_prob: 0.7
  period: 1500.0
