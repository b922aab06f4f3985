version: 2
extends: tmf8820
sensor: ams OSRAM TMF8821
checked: >-
  The modes and the 3x3 zones are the TMF8820's. The 4x4 and 3x6 zones are taken to be numbered like
  those, and were not checked on real data.
frame_rate: 15
zone_maps:
  4x4: {shape: [4, 4], mirrored: true, fov_degrees: [41, 52], ids: [7]}
  4x4_macro: {shape: [4, 4], mirrored: true, fov_degrees: [33, 47], ids: [4, 5]}
  4x4_narrow: {shape: [4, 4], mirrored: true, fov_degrees: [33, 42], ids: [13]}
  3x6: {shape: [6, 3], mirrored: true, fov_degrees: [33, 60], ids: [10]}
