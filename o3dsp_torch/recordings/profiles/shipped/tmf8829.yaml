version: 2
sensor: ams OSRAM TMF8829
checked: >-
  On ams's sample log: the 800 ps mode, its zero and the crosstalk, against the firmware's distances for its
  first 16 zones. The sample repeats their histograms in all other zones, so the order of the zones was not
  checked. It follows ams's driver, and the other modes follow from the log's bin_shift.
multizone: true
most_crosstalk: 0.15
modes:
  800ps: {bin_seconds: 8.0e-10, zero: 3.0, zero_after_reference: 0.0, pulse_std: 0.6}
  200ps: {bin_seconds: 2.0e-10, zero: 13.6, zero_after_reference: 0.0}
  400ps: {bin_seconds: 4.0e-10, zero: 6.6, zero_after_reference: 0.0}
  1600ps: {bin_seconds: 1.6e-09, zero: 1.3, zero_after_reference: 0.0}
zone_maps:
  16x16: {shape: [16, 16], fov_degrees: [67.38, 53.13]}
  8x8: {shape: [8, 8], fov_degrees: [67.38, 53.13]}
  32x32: {shape: [32, 32], fov_degrees: [67.38, 53.13]}
  48x32: {shape: [32, 48], fov_degrees: [67.38, 53.13]}
