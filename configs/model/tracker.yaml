# Keys other than the first two are keywords of SurfaceTracker.
_target_: o3dsp_torch.SurfaceTracker
checkpoint: null  # from o3dsp train; its filter and settings replace the ones here
motion: null  # pixels per frame; by default the scene's, 0 for a static scan, else 0.1
weights: shipped  # null starts from random weights, for training
backend: auto
