"""Photons made up: scenes, and the sensor that sees them."""
