"""The `o3dsp` command: a file or a package for each verb, and what they share."""
