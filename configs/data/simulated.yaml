# Shared by the simulated scenes.
source: simulated
frames: 1000  # how many to simulate
pulse_std: 14.142135623730951  # the simulated pulse's standard deviation; the paper's is the root of 200
bin_width: 0.0  # of a coarse timer; 0 keeps times exact
dither: false  # delay each frame by a known random part of a bin
bins: null  # give a histogram of so many bins in place of each frame
exposure: 1.0  # frames of light in each such histogram
conditions:  # of a real sensor
  pulses_per_frame: null  # a frame reports the first photon of these pulses; null is many weak ones
  gain: 1.0  # multiplies the returns
  sun: 0.0  # photons a frame, even in time
  sun_gradient: 0.0  # the log of the sun's ratio between the top and bottom rows
  sun_swing: 0.0  # how far clouds move the log of the sun each way
  sun_frames: 1000.0  # frames in which they do so once
  fog: 0.0  # backscattered photons a frame
  fog_shape: 2.0  # of their gamma distribution: 1 for water, 2 for fog
  fog_scale: 150.0  # its scale, in time
  fog_gradient: 0.0  # as sun_gradient
  fog_growth: 0.0  # the share of fog that each frame adds
  extinction: 0.0  # dims returns by exp(-extinction * time of flight)
  glass: 0.0  # photons a frame from the cover glass
  glass_tof: 0.0  # their time
  screen: 0.0  # photons a frame from a see-through surface
  screen_tof: 0.0  # their time
  screen_drift: 0.0  # what each frame adds to it, as for another lidar's pulse
  spill: 0.0  # the share of returns that come from the diagonal neighbour
  footprint: 0.0  # the side of a pixel's view, in pixels
  distance: 0.0  # is added to all times of flight
  wrap: false  # late photons arrive in the next period
  timer_span: 1.0  # the share of the period after which the timer stops
  uneven_bins: 0.0  # the relative standard deviation of the widths of the timer's bins
  timer_bin: 1.0  # their mean width, for frames
  depth: 0.0  # the time over which every surface's returns are spread
  rain: 0.0  # the share of pixels with a drop in their beam
  rain_returns: 0.5  # photons a frame from such a drop
  rain_reach: 150.0  # the time of flight of the farthest
  flash: 0.0  # photons a frame from another sensor's pulse, in a random patch
  flash_share: 0.3  # the chance that it is there
  stray_frames: 1  # for which a drop or a flash stays
  glare: 0.0  # the share of the brightest pixel's returns that reaches its neighbours
  glare_radius: 3.0  # pixels from it at which that has halved
