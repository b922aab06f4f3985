"""Learning a filter with Lightning: the module, its losses, metrics and TensorBoard views."""
