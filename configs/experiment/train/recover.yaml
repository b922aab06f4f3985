# @package _global_
# With no truth, recovers a pulse width of 14.14 and a walk variance of 4 from wrong starting values.
defaults:
  - override /data: walk
  - override /model: o3dsp

data:
  frames: 900
sensor:
  pulse_std: 30.0
model:
  walk_variance: 40.0
  neighbourhood: 1
  signal_smoothing: 0.0
learning:
  window: 20
  lr: 0.1
loader:
  chunk: 60
  sequences: 3
  val_sequences: 1
trainer:
  max_epochs: 4
