# The paper's filter. Keys other than the first three are keywords of O3DSP.
_target_: o3dsp_torch.O3DSP
checkpoint: null  # from o3dsp train; its filter and settings replace the ones here
warm_start: 0  # frames whose cross-correlation initialises the state
walk_variance: null
stay_prob: 0.85
signal_rate: 0.03
signal_smoothing: 0.5
neighbourhood: 5
border_weight: null
newcomer_prob: 0.0
dither: 0.0
backend: auto
gather: auto  # conv or slice, for the torch step
