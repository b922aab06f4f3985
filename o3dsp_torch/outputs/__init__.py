"""Where maps go: plots, and one writer for each format."""
