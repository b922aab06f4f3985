"""Measurements behind `o3dsp bench`."""
