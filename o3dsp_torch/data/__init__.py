"""Where photons come from: scenes, the simulator, readers of recordings and data modules."""
