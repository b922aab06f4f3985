# o3dsp paper: every experiment of the paper, or the one that experiment=paper/NAME picks.
defaults:
  - _self_
  - common
  - data: null
  - model: null
  - sensor: default
  - optional experiment: null

runs: 1000  # of each single-pixel experiment
seeds: 10  # of each image sequence
