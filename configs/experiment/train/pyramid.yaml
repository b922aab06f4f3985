# @package _global_
# Makes checkpoints/pyramid.ckpt. It goes on from model.weights; with null, it needs about five times the epochs.
defaults:
  - override /data: varied
  - override /model: pyramid

threads: 1
seed: 3
model:
  config:
    slopes: true  # which older weights lack, and gain here
learning:
  lr: 0.001
  weight_decay: 0.01
  calibration: 0.9
loader:
  episodes: 480
  batch_size: 32
  passes: 4
  val_sequences: 40
trainer:
  max_epochs: 42
  log_every_n_steps: 50
