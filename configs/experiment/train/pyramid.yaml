# @package _global_
# The first stage of scripts/train_pyramid: from random weights, in two processes.
defaults:
  - override /data: varied
  - override /model: pyramid

threads: 1
model:
  weights: null
data:
  rare: 0.45
  odds:
    shallow_scan: 18
    dim_and_fast: 14
    few_zones: 12
    departure: 10
    untold_pile_up: 10
    rough_planes: 9
    blinded_sky: 8
    barely_there: 7
    bright_zones: 7
    closing_planes: 7
    close_pairs: 5
    flash_or_obstacle: 5
    near_ties: 5
    open_sky: 5
    untold_tail: 5
    veil: 4
    specks: 3
    steep_decay: 3
    frames_after_a_capture: 2
learning:
  lr: 0.005
  weight_decay: 0.02
loader:
  episodes: 200
  batch_size: 12
  passes: 7
  val_sequences: 40
trainer:
  devices: 2
  strategy: ddp
  max_epochs: 36
  log_every_n_steps: 50
