"""Random rooms and streets in three dimensions, and the rays that a moving camera casts into them.

Lengths are in pulse widths of range. The camera looks along z, with x to the right and y down.
"""
