version: 2
sensor: Princeton Lightwave
checked: Nothing was checked on a camera. The layout follows published descriptions, which give no bin width.
frame_rate: 150400
raw: {shape: [32, 32], header_words: 32, offset: 4, bins: 153, frame_rate: 150400}
