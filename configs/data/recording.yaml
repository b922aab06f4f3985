# A file. What is null is worked out from the data; docs/recordings.md explains each key.
source: recording
path: ???
variable: null
axes: null
kind: null
shape: null
pixel_order: null
empty: null
gate: null
columns: null
decimal: null
frame_period: null
channel: null
mask: null
offsets: null
keep_reflection: false
raw: null  # pf32 or princeton_lightwave
layout:  # of a raw dump; these override the preset
  word_bytes: null
  byte_order: null
  skip_bytes: null
  header_words: null
  footer_words: null
  bit_mask: null
  offset: null
  reverse: null
  laser_period: null
  bins: null
