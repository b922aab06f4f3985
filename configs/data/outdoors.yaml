# A street as a real sensor sees it: sun with passing clouds, fog, a cover glass, pile-up and coarse bins.
defaults:
  - simulated
  - _self_

frames: 4000
pulse_std: 10.0
bin_width: 10.0
scene:
  _target_: o3dsp_torch.simulation.outdoors.Outdoors
  shape: [64, 80]  # [H,W] of the sensor
  cycle: 4000  # frames in which things come and go
  returns: 0.12  # scales the returning photons a frame
conditions:
  pulses_per_frame: 1
  sun: 0.5
  sun_gradient: 1.0
  sun_swing: 0.6
  sun_frames: 2500.0
  fog: 0.2
  fog_scale: 120.0
  fog_gradient: -1.0
  glass: 0.1
  glass_tof: 40.0
  footprint: 0.3
  wrap: true
