# A camera that is carried through a furnished room. It knows its optics and bin width, and times are in pulse widths.
defaults:
  - simulated
  - _self_

frames: 2000
pulse_std: 1.0
scene:
  _target_: o3dsp_torch.simulation.room.Room
  shape: [48, 64]  # [H,W] of the sensor
  speed: 0.01  # pixels a frame, at most
  signal: 0.02  # returning photons a frame in a typical pixel
  ambient: 0.1  # other photons a pixel and frame
