version: 2
extends: vl53l8ch
sensor: ST VL53L7CH
checked: Nothing was checked on real data. It is taken to be a VL53L8CH with the data sheet's wider field of view.
zone_maps:
  4x4: {shape: [4, 4], mirrored: true, fov_degrees: [60, 60]}
  8x8: {shape: [8, 8], mirrored: true, fov_degrees: [60, 60]}
  2x2: {shape: [2, 2], mirrored: true, fov_degrees: [60, 60]}
  1x1: {shape: [1, 1], mirrored: true, fov_degrees: [60, 60]}
