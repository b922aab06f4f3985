# The paper's moving scene.
defaults:
  - simulated
  - _self_

frames: 2400
scene:
  _target_: o3dsp_torch.simulation.scenes.MovingRectangles
  shape: [100, 100]
  detect_prob: 0.5
  signal_scale: 1.0
