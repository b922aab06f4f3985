version: 2
sensor: ST VL53L8CH
checked: >-
  Nothing was checked on real data. The bin width is that of ST's driver, the field of view the data
  sheet's, and zone 0 sees the top right, as the user manual says. The zero depends on the start bin
  that was configured, so it comes from the firmware's distances, the log's info file or a calibration.
multizone: true
perpendicular: true
frame_rate: 15
modes:  # by how many of the sensor's own bins are added into one
  sub_sample_1: {bin_seconds: 2.5041e-10}
  sub_sample_2: {bin_seconds: 5.0081e-10}
  sub_sample_3: {bin_seconds: 7.5122e-10}
  sub_sample_4: {bin_seconds: 1.0016e-09}
  sub_sample_5: {bin_seconds: 1.2520e-09}
  sub_sample_6: {bin_seconds: 1.5024e-09}
  sub_sample_7: {bin_seconds: 1.7528e-09}
  sub_sample_8: {bin_seconds: 2.0032e-09}
zone_maps:
  4x4: {shape: [4, 4], mirrored: true, fov_degrees: [45, 45]}
  8x8: {shape: [8, 8], mirrored: true, fov_degrees: [45, 45]}
  2x2: {shape: [2, 2], mirrored: true, fov_degrees: [45, 45]}
  1x1: {shape: [1, 1], mirrored: true, fov_degrees: [45, 45]}
