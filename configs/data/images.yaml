# Your own depth and intensity pictures, folders of pictures or videos.
defaults:
  - simulated
  - _self_

scene:
  _target_: o3dsp_torch.simulation.image_scenes.ImageScene
  depth: ???  # a picture, folder, array or video of depths
  intensity: null  # the same of brightness; by default even
  period: 2500.0  # photon times lie between 0 and this
  depth_scale: null  # time of flight per unit of depth; by default the depths span 80% of the period
  signal: 0.1  # returning photons a pixel and frame
  ambient: 0.1  # other photons a pixel and frame
  frames_per_image: 50  # how long each image of a video lasts
  stride: 1  # take every so-manyth point as a pixel
  pan: 0.0  # top speed of a swaying camera, in pixels a frame
  motion: null  # the scene's speed as a filter is told it; by default from the others
