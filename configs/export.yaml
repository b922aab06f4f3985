# o3dsp export: the step and the read-out for ONNX Runtime and torch.export.
defaults:
  - common
  - model: auto
  - sensor: default
  - _self_

shape: [32, 32]  # of a frame; leading batch axes are allowed
period: 2500.0  # photon times lie between 0 and this
sensor:
  pulse_std: 14.1
onnx: true  # write ONNX files beside those of torch.export
bins: null  # export a step that takes a histogram of so many bins, in place of frames
block: null  # frames that a step takes; by default any number for the pyramid, and one for another filter
