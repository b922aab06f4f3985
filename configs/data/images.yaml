# Your own depth and intensity pictures, folders of pictures or videos.
defaults:
  - simulated
  - _self_

scene:
  _target_: o3dsp_torch.simulation.image_scenes.ImageScene
  depth: ???
  intensity: null
  period: 2500.0
  depth_scale: null
  signal: 0.1
  ambient: 0.1
  frames_per_image: 50
  stride: 1
  pan: 0.0
  motion: null
