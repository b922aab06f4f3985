# @package _global_
# Goes on from model.checkpoint, which train/pyramid_settle made: small steps, with blackouts and more sky.
defaults:
  - train/pyramid_settle
  - _self_

seed: 2
data:
  rare: 0.6
  odds:
    open_sky: 18
    blackout: 14
    departure: 12
    rough_planes: 12
    close_pairs: 8
    veil: 7
learning:
  lr: 0.0005
loader:
  episodes: 380
trainer:
  max_epochs: 4
