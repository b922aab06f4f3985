# o3dsp inspect FILE: what a recording holds, and how to run it.
defaults:
  - _self_
  - common
  - data: recording

sensor:
  profile: null  # a shipped profile's name, a folder from o3dsp calibrate, or none; by default the log's own
  mode: null  # of the profile, as long_range
  zone_map: null  # of the profile, as 3x3_wide
  bin_seconds: null  # seconds per time unit
  pulses_per_frame: null  # laser pulses in a frame or histogram
