"""The tracker of version 0.1, for the weights that were trained on it. Its answers do not change.

Its frames go through its own `step`. Histograms, clutter and range walk need today's update, whose
counts `states` translates.
"""
