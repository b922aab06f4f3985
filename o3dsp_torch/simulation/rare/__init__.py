"""Episodes of the kinds that `varied_episode` draws too seldom for a network to learn them.

Each kind is one function, with wide ranges of its own. Times are in pulse widths.
"""
