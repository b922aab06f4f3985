# @package _global_
# Goes on from model.checkpoint, which train/pyramid made: larger batches, fresher scenes, and more rare kinds.
defaults:
  - override /data: varied
  - override /model: pyramid

seed: 1
threads: 1
data:
  rare: 0.55
  odds:
    shallow_scan: 34
    dim_and_fast: 18
    few_zones: 18
    thick_fog: 14
    untold_pile_up: 15
    empty_slopes: 9
    departure: 8
    rough_planes: 8
    retroreflector: 8
    barely_there: 7
    bright_zones: 7
    closing_planes: 7
    blinded_sky: 6
    near_ties: 6
    untold_tail: 6
    dazzle: 5
    close_pairs: 5
    open_sky: 5
    veil: 4
    black_patch: 3
    clouds: 3
    flash_or_obstacle: 3
    specks: 3
    steep_decay: 3
    frames_after_a_capture: 2
    repeated_flashes: 2
learning:
  lr: 0.0016
  weight_decay: 0.02
  calibration: 0.5
loader:
  episodes: 400
  batch_size: 24
  passes: 4
  val_sequences: 40
trainer:
  devices: 2
  strategy: ddp
  max_epochs: 15
  log_every_n_steps: 50
