# A stand-in for the paper's still head.
defaults:
  - simulated
  - _self_

frames: 5000
scene:
  _target_: o3dsp_torch.simulation.scenes.Head
  shape: [129, 95]  # [H,W] of the sensor
  detect_scale: 1.0  # multiplies the chance of a photon, which is 2% a frame
