# o3dsp calibrate: measure a profile of your own sensor. The keys under data say how to read its captures.
defaults:
  - common
  - data: recording
  - _self_

empty: null  # a capture with nothing in range, through the cover and with the usual exposure
wall: null  # a capture of a flat wall that faces the sensor and fills its view
distance: null  # of that wall, in metres along the sensor's axis
far_wall: null  # a capture of it from further away, which gives each pixel's bin width
far_distance: null  # of that one
board: null  # captures of a wall with a chessboard on it, from several tilts, for a camera beside the sensor
images: null  # a folder with that camera's picture of each view
square: null  # the side of the board's squares, in metres
corners: [9, 6]  # the board's inner corners, across and down

data:
  path: null  # not used: give empty and wall

sensor:
  profile: null  # the profile to start from, or none; by default the one that a log identifies
  mode: null  # of the profile, as long_range
  zone_map: null  # of the profile, as 3x3_wide
  bin_seconds: null  # seconds per time unit, where no file or profile says
  pulse_std: null  # the pulse's standard deviation, where there is no wall to measure it on
  fov_degrees: null  # the horizontal field of view, or [horizontal,vertical]
  intrinsics: null  # [fx, fy, cx, cy] in pixels, in place of fov_degrees
  frame_rate: null  # frames a second
  refractive_index: 1.0  # of the medium before the wall
