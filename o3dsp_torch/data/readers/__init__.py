"""One file for each format. `data.recording.open_recording` chooses among them."""
