# @package _global_
# Goes on from model.checkpoint on new scenes, so that each scene's intervals cover about 95%.
defaults:
  - override /data: random
  - override /model: tracker

seed: 1
data:
  frames: 300
  scene:
    shape: [36, 36]
    skew_share: [0.1, 0.6]  # static scans are where the pulse's shape limits the accuracy
    skew: 1.7  # measured pulses have long tails
learning:
  loss: supervised
  lr: 0.0012
  calibration: 0.4
loader:
  states: 1200
  batch_size: 8
  sequences: 2000
  val_sequences: 45
trainer:
  max_epochs: 1
  log_every_n_steps: 100
