defaults:
  - pyramid

auto: true  # a state or weights that you name pick their own filter, and the tracker takes what the pyramid has no room for
