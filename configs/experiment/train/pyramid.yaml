# @package _global_
# Makes checkpoints/pyramid.ckpt. It goes on from model.weights; with null, it needs about five times the epochs.
defaults:
  - override /data: varied
  - override /model: pyramid

threads: 1
seed: 2
model:
  config:
    slopes: true  # which older weights lack, and gain here
learning:
  lr: 0.0013
  weight_decay: 0.01
  calibration: 0.9
loader:
  episodes: 300
  batch_size: 20
  passes: 6
  val_sequences: 10
trainer:
  max_epochs: 28
  log_every_n_steps: 50
