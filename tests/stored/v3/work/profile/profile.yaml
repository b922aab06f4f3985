version: 1
sensor: a sensor
checked: Calibrated on a capture of nothing.
modes:
  own: {bin_seconds: 1.0e-10, pulse_std: 1.5}
zone_maps:
  own:
    shape: [6, 8]
    intrinsics: [22.685127278470837, 22.685127278470837, 3.5, 2.5]
calibration: calibration.npz
