# A stand-in for the paper's still head.
defaults:
  - simulated
  - _self_

frames: 5000
scene:
  _target_: o3dsp_torch.simulation.scenes.Head
  shape: [129, 95]
  detect_scale: 1.0
