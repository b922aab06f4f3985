version: 2
sensor: ams OSRAM TMF8820
checked: >-
  On real logs: the handedness of the 3x3 zones, against rays cast at a known object; the short-range mode,
  against a robot arm's distances; the long-range mode, against the firmware's. The fields of view are
  the data sheet's; comments in ams's drivers give up to 4 degrees more or less.
  Which side is up follows the picture in ams's evaluation program, and was not checked.
multizone: true
bins: 128
channels: 10
reference_channel: 0
most_crosstalk: 0.15
frame_rate: 30
modes:
  long_range: {bin_seconds: 3.85e-10, zero: 14.4, zero_after_reference: 0.0, pulse_std: 0.8}
  short_range: {bin_seconds: 9.1e-11, zero: 12.5, zero_after_reference: -1.75, pulse_std: 1.3}
zone_maps:
  3x3: {shape: [3, 3], mirrored: true, fov_degrees: [33, 32], ids: [1, 11, 12]}
  3x3_macro: {shape: [3, 3], mirrored: true, fov_degrees: [33, 47], ids: [2, 3]}
  3x3_wide: {shape: [3, 3], mirrored: true, fov_degrees: [41, 52], ids: [6]}
