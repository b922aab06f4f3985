"""The paper's filter: its layer, and its step as pure functions."""
