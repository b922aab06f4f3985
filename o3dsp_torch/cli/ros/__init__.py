"""The verb that runs the node."""
