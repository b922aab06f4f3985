# @package _global_
# Makes checkpoints/o3dsp.ckpt: the paper's filter, supervised on random scenes.
defaults:
  - override /data: random
  - override /model: o3dsp

data:
  frames: 300
  scene:
    shape: [32, 32]
learning:
  loss: supervised
  window: 24
  lr: 0.04
loader:
  chunk: 100
  sequences: 30
  val_sequences: 20
trainer:
  max_epochs: 4
