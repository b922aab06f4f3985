"""Photons read: the readers, working out what a file holds, calibration and live input."""
