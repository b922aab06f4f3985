# A file. What is null is worked out from the data; docs/recordings.md says how.
source: recording
path: ???  # the file: NumPy, MATLAB, HDF5, TIFF, PTU, JSON, CSV, a sensor's log, a ROS 2 bag or a raw dump
variable: null  # which array of the file, or topic of the bag
axes: null  # a letter an axis: N frames or cubes, H, W, T bins, P flat pixels
kind: null  # frames of times, counts in a histogram, or gated for the sweep of a gated camera
shape: null  # [H,W] of flat pixels, tables and raw frames
pixel_order: null  # of flat pixels: rows or columns first
empty: null  # codes for no photon, or none
gate: null  # [LO,HI]: the first and last time to keep
columns: null  # each column's role, as in [frame,row,column,time,skip]
decimal: null  # a table's decimal mark: point or comma
header: null  # true if a table's first row of numbers gives the bins' times, false if it holds counts
restarts: null  # the rows after a frame counter starts again are later frames, or the same ones
captures: null  # [FIRST,LAST] of a log, counted from 1
frame_period: null  # the length of a frame, in the unit of a table's timestamps
channel: null  # of a PTU file, where all are added by default; or the address of a sensor in an Arduino log
skip_lines: null  # of each scan of a PTU file, before the image
mask: null  # a file that is nonzero at pixels to leave out, or hot
offsets: null  # a file of per-pixel delays to subtract
truth: null  # for training the pyramid: a file of true times of flight, (H,W) or a stack of them
keep_reflection: false  # read crosstalk, and a peak that all pixels share, as any other surface
reverse: null  # true if the timer runs backwards; a number is the time to count back from
piled_up: null  # false if what looks like pile-up is the scene
format: null  # the module that reads the file, as one of your own; by default the one that recognises it
raw: null  # a raw camera's preset: pf32 or princeton_lightwave
layout:  # of a raw dump; these override the preset
  word_bytes: null  # 1, 2 or 4
  byte_order: null  # little or big
  skip_bytes: null  # once, at the start
  header_words: null  # before each frame
  footer_words: null  # after each frame
  bit_mask: null  # of the bits that hold the time
  offset: null  # is taken off each code
  reverse: null  # the photon starts the timer, and the laser stops it
  laser_period: null  # in bins, for a timer that runs in reverse
  bins: null  # of the gate, or of each histogram
