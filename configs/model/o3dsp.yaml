# The paper's filter. Keys other than the first three are keywords of O3DSP.
_target_: o3dsp_torch.O3DSP
checkpoint: null  # from o3dsp train; its filter and settings replace the ones here
warm_start: 0  # frames whose cross-correlation initialises the state
walk_variance: null  # added to the variance each frame; by default the pulse's variance over 20
stay_prob: 0.85  # the chance that a surface stays in its pixel
signal_rate: 0.03  # how fast the signal probability follows the photons
signal_smoothing: 0.5  # its blur, in pixels
neighbourhood: 5  # 1, 5, 9, 13 or 25 pixels
border_weight: null  # of the component that lets objects in at the edge; by default 0.7 signal_rate
newcomer_prob: 0.0  # weight of a component for objects that appear from behind others
dither: 0.0  # width of coarse time bins
backend: auto  # auto takes the fused CPU kernels wherever they run; or fused, or torch
gather: auto  # conv or slice, for the torch step
