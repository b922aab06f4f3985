# Keys other than the first two are keywords of PyramidFilter.
_target_: o3dsp_torch.PyramidFilter
checkpoint: null  # from o3dsp train; its filter and settings replace the ones here
motion: null  # auto, or pixels per frame; by default auto, and 0 for a static scan
weights: shipped  # null starts from random weights, for training
config: null  # fields of PyramidConfig that differ from those of the weights, as in {second:{width:64}}
backend: auto  # auto takes the fused CPU kernels wherever they run; or fused, or torch
