# @package _global_
# Goes on from model.checkpoint, which train/pyramid made: small steps on large batches, with more test charts.
defaults:
  - train/pyramid
  - _self_

seed: 1
data:
  odds:
    ordinary: 190
    handheld: 55
    steep_room: 30
    glossy_floor: 28
    ramp: 12
    driving: 16
    shallow_scan: 28
    barely_there: 6
    black_patch: 5
    retroreflector: 6
    near_ties: 10
    veil: 7
    close_pairs: 12
    rough_planes: 20
    untold_tail: 14
    untold_pile_up: 10
    dim_and_fast: 16
    few_zones: 14
    bright_zones: 9
    closing_planes: 10
    specks: 3
    departure: 10
    blackout: 7
    frames_after_a_capture: 2
    open_sky: 14
    blinded_sky: 7
    dazzle: 5
    clouds: 3
    steep_decay: 3
    empty_slopes: 12
    thick_fog: 11
    flash_or_obstacle: 10
    repeated_flashes: 4
    passing_sun: 18
    split_zones: 26
    odd_pulses: 26
    behind_glass: 14
    lone_pixels: 8
learning:
  lr: 0.0007
  calibration: 0.6
loader:
  episodes: 260
  batch_size: 20
  passes: 4
  val_sequences: 10
trainer:
  devices: 2
  strategy: ddp
  max_epochs: 7
