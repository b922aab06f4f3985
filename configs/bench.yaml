# o3dsp bench: speed and accuracy beside the rivals. Keep the machine otherwise idle.
defaults:
  - _self_
  - common

parts: [speed, scaling, variants, cost, additions, network, launches, accuracy]  # which of these to measure; export is one more
device: cpu  # or cuda, to measure the torch path on your GPU
rounds: 25  # turns that each rival takes; a ratio is the median over them
side: 100  # of the images that are raced on, beside 32; scaling also takes multiples of it
compile: true  # race torch.compile too, which needs a C++ compiler
scenes: 24  # how many random ones are scored
named_scenes: true  # score the fixed scenes too
