"""The tracker: its layer, its update and its read-out."""
