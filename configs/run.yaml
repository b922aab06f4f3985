# o3dsp run: filter a simulated scene, a recording or a live stream.
defaults:
  - _self_
  - common
  - data: rectangles
  - model: tracker
  - sensor: default
  - optional experiment: null

every: null  # frames between maps; by default a run gives about `maps` of them
maps: 48
rate: null  # maps a second by the clock, for live input
queue:
  capacity: null  # frames that may wait; by default a few megabytes
  overflow: block  # or drop
state: null  # a state.npz to go on from
device: cpu

outputs:
  result: true  # result.npz; it grows with every map
  figure: true
  animation: true
  tensorboard: true
  state: false
  ply: false
  depth_png: false
  depth_unit: 0.001  # metres per step of a depth PNG
  bag: false
  frame_id: lidar_optical_frame
  namespace: /lidar
  start_time: null  # of the bag, in seconds since 1970; by default now
  rerun: false  # file or live
