"""One file for each format. `recordings.recording.open_recording` chooses among them."""
