"""The experiments of the O3DSP paper: their figures, and our measure of each claim."""
