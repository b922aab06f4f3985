"""Where maps go: geometry, plots, and one writer for each format."""
