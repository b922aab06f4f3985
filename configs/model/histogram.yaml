# Cross-correlation. Keys other than the first two are keywords of PooledHistogram.
_target_: o3dsp_torch.PooledHistogram
batch: null  # start afresh every so many frames, with a map for each batch
bins: null  # over the period; by default 1.5 to a pulse width
memory: null  # frames over which counts decay by 1/e; null never forgets
pool: 0.0  # standard deviation of the pooling, in pixels
median: 1  # side of a median filter over the ranges
threshold: null  # standard deviations above the floor that count as a surface
background: null  # common or smooth, to level an uneven one
backend: auto  # auto takes the fused CPU kernels wherever they run; or fused, or torch
