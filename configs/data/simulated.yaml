# Shared by the simulated scenes.
source: simulated
frames: 1000
pulse_std: 14.142135623730951  # the paper's s^2 = 200
bin_width: 0.0  # of a coarse timer; 0 keeps times exact
dither: false  # delay each frame by a known random part of a bin
