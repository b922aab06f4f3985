"""The episodes that the pyramid is trained on: a scene, any sensor and weather, and sudden change.

Times are in pulse widths. Lengths and speeds are drawn in returns, each counted by how well it stands
out, since those are what a filter's work depends on. Every kind of episode only fills in a `Draft`.
"""
