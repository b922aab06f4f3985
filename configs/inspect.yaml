# o3dsp inspect FILE: what a recording holds, and how to run it.
defaults:
  - _self_
  - common
  - data: recording
