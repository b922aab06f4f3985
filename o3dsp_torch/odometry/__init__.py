"""Follows the camera from its own photons. Lengths are in pulse widths, but for the poses that users see."""
