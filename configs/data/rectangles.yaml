# The paper's moving scene.
defaults:
  - simulated
  - _self_

frames: 2400
scene:
  _target_: o3dsp_torch.simulation.scenes.MovingRectangles
  shape: [100, 100]  # [H,W] of the sensor
  detect_prob: 0.5  # the chance of a photon in a frame
  signal_scale: 1.0  # multiplies the share of photons that are returns
