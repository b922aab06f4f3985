# Cross-correlation. Keys other than the first two are keywords of PooledHistogram.
_target_: o3dsp_torch.PooledHistogram
batch: null  # start afresh every so many frames, with a map for each batch
bins: null
memory: null
pool: 0.0
median: 1
threshold: null
background: null  # common or smooth, to level an uneven one
backend: auto
