# o3dsp bench: speed and accuracy beside the rivals. Keep the machine otherwise idle.
defaults:
  - _self_
  - common

parts: [speed, scaling, variants, cost, network, launches, accuracy]
device: cpu  # or cuda, to measure the torch path on your GPU
rounds: 25  # turns that each rival takes; a ratio is the median over them
side: 100
small_side: 32
large_sides: [512, 1024]
threaded_side: 256
compile: true  # race torch.compile too, which needs a C++ compiler
scenes: 24  # random ones
named_scenes: true
