"""The verb that filters photons into results."""
