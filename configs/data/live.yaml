# Raw frames from standard input, or from the pipe at `path`.
defaults:
  - recording
  - _self_

source: live
path: "-"
