# For the weights and states of earlier releases. Keys other than the first two are keywords of SurfaceTracker.
_target_: o3dsp_torch.SurfaceTracker
checkpoint: null  # from o3dsp train; its filter and settings replace the ones here
motion: null  # auto, or pixels per frame; by default auto, and 0 for a static scan
weights: shipped  # null starts from random weights, for training
backend: auto  # has no effect, since the tracker always runs in torch
