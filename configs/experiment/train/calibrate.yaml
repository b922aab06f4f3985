# @package _global_
# Goes on from model.checkpoint on new episodes, so that each scene's intervals cover about 95%.
defaults:
  - /experiment/train/tracker@_global_
  - _self_

seed: 1
learning:
  lr: 0.002
  calibration: 0.25
loader:
  states: 3200
  sequences: 2000
trainer:
  max_epochs: 6
