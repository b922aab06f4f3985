# One pixel, repeated in independent runs.
defaults:
  - simulated
  - _self_

frames: 500
scene:
  _target_: o3dsp_torch.simulation.scenes.SinglePixel
  tof: 300.0
  detect_prob: 0.5
  signal_prob: 0.8
  swing: 0.0
  swing_frames: 1000.0
  bright_prob: 0.8
  bright_frames: [0, 0]
  runs: 1
  period: 1500.0
