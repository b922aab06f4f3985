# Ranges that each take a random walk.
defaults:
  - simulated
  - _self_

scene:
  _target_: o3dsp_torch.simulation.scenes.RandomWalk
  shape: [16, 16]  # [H,W] of the sensor
  walk_variance: 4.0  # of a range's step in a frame
  detect_prob: 0.5  # the chance of a photon in a frame
  signal_prob: 0.7  # the share of photons that are returns
  period: 1500.0  # photon times lie between 0 and this
