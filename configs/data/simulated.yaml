# Shared by the simulated scenes.
source: simulated
frames: 1000
pulse_std: 14.142135623730951  # the paper's s^2 = 200
bin_width: 0.0  # of a coarse timer; 0 keeps times exact
dither: false  # delay each frame by a known random part of a bin
bins: null  # give a histogram of so many bins in place of each frame,
exposure: 1.0  # with the light of so many frames
conditions:  # of a real sensor; docs/simulation.md explains each key
  pulses_per_frame: null
  gain: 1.0
  sun: 0.0
  sun_gradient: 0.0
  sun_swing: 0.0
  sun_frames: 1000.0
  fog: 0.0
  fog_shape: 2.0
  fog_scale: 150.0
  fog_gradient: 0.0
  fog_growth: 0.0
  extinction: 0.0
  glass: 0.0
  glass_tof: 0.0
  screen: 0.0
  screen_tof: 0.0
  spill: 0.0
  footprint: 0.0
  distance: 0.0
  wrap: false
  timer_span: 1.0
