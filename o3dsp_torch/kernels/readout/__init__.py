"""The fused twin of `filters.readout.Readout`, which explains the network."""
