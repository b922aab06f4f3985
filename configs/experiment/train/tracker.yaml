# @package _global_
# The tracker's read-out, from random weights. train/calibrate finishes it.
defaults:
  - override /data: random
  - override /model: tracker

data:
  frames: 300
  scene:
    shape: [36, 36]
model:
  weights: null
learning:
  loss: supervised
  lr: 0.01
loader:
  states: 3000
  batch_size: 6
  sequences: 2000
  val_sequences: 60
trainer:
  max_epochs: 8
  log_every_n_steps: 100
