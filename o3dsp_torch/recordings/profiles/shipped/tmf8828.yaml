version: 2
extends: tmf8821
sensor: ams OSRAM TMF8828
checked: >-
  On a real capture of a wall at 1 m: the long-range mode, the widths of its channels' bins against the
  firmware's distances, and that the order of the 8x8 zones gives a smooth image. Their handedness is taken
  to be that of the 3x3 zones, and was not checked.
modes:
  long_range: {bin_seconds: 3.85e-10, zero: 14.4, zero_after_reference: 0.0, pulse_std: 0.8, bin_spread: 0.02}
  short_range: {bin_seconds: 9.1e-11, zero: 12.5, zero_after_reference: -1.75, pulse_std: 1.3, bin_spread: 0.02}
zone_maps:
  8x8:  # eight sub-captures of eight channels each
    mirrored: true
    fov_degrees: [41, 52]
    ids: [15]
    zones:
      - [38, 46, 54, 62, 39, 47, 55, 63]
      - [ 6, 14, 22, 30,  7, 15, 23, 31]
      - [36, 44, 52, 60, 37, 45, 53, 61]
      - [ 4, 12, 20, 28,  5, 13, 21, 29]
      - [34, 42, 50, 58, 35, 43, 51, 59]
      - [ 2, 10, 18, 26,  3, 11, 19, 27]
      - [32, 40, 48, 56, 33, 41, 49, 57]
      - [ 0,  8, 16, 24,  1,  9, 17, 25]
