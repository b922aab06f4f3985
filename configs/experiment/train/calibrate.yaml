# @package _global_
# Goes on from model.checkpoint on new episodes, so that each scene's intervals cover about 95%.
defaults:
  - /experiment/train/tracker@_global_
  - _self_

seed: 1
learning:
  lr: 0.0025
  calibration: 0.35
loader:
  states: 1200
  sequences: 2200
trainer:
  max_epochs: 1
