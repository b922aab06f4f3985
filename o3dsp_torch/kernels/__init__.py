"""Fused CPU steps, compiled by numba on first use."""
