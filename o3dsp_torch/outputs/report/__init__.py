"""report.html: one file that shows a run in 3D, offline."""
