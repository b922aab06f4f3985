# @package _global_
# The tracker's read-out, from random weights. train/calibrate finishes it.
defaults:
  - override /data: random
  - override /model: tracker

data:
  frames: 7500  # of the longest episodes
  scene:
    shape: [32, 32]
    period: [24, 2500]
    detect_prob: [0.01, 0.95]
    signal_prob: [0.004, 0.98]
    speed: [0.0001, 0.7]
    still_share: 0.42
    sky_share: 0.18
    skew_share: [0.1, 0.3]
    skew: 1.3
    slope: [0.02, 3.0]
    sunlit_share: 0.45
    sunlit: [0.0, 1.0]
model:
  weights: null
learning:
  loss: supervised
  optimizer: soap
  lr: 0.007
  calibration: 0.05
loader:
  states: 3600
  batch_size: 6
  sequences: 2000
  val_sequences: 30
trainer:
  max_epochs: 5
  log_every_n_steps: 100
