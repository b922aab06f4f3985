"""The fused twin of `filters.o3dsp`."""
