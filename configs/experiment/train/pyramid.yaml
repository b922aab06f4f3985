# @package _global_
# The first of the two runs that make checkpoints/pyramid.ckpt. It goes on from model.weights; with null, it needs about five times the epochs.
defaults:
  - override /data: varied
  - override /model: pyramid

threads: 1
model:
  config:
    slopes: true  # which older weights lack, and gain here
learning:
  lr: 0.0018
  weight_decay: 0.01
  calibration: 0.4
loader:
  episodes: 300
  batch_size: 16
  passes: 5
  val_sequences: 20
trainer:
  max_epochs: 26
  log_every_n_steps: 50
