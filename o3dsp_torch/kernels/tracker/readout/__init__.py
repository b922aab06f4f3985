"""The fused twin of `filters.tracker.readout.Readout`, which explains the network."""
