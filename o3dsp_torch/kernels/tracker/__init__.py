"""The fused twins of `filters.tracker`."""
