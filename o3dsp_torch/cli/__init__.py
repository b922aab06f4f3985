"""The `o3dsp` command: one file for each verb, and what they share."""
