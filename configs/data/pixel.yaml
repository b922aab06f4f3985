# One pixel, repeated in independent runs.
defaults:
  - simulated
  - _self_

frames: 500
scene:
  _target_: o3dsp_torch.simulation.scenes.SinglePixel
  tof: 300.0  # the time of flight
  detect_prob: 0.5  # the chance of a photon in a frame
  signal_prob: 0.8  # the share of photons that are returns
  swing: 0.0  # of the time of flight, each way
  swing_frames: 1000.0  # frames in which it swings once
  bright_prob: 0.8  # the share of returns while it is bright
  bright_frames: [0, 0]  # from when to when it is
  runs: 1  # independent copies, side by side
  period: 1500.0  # photon times lie between 0 and this
