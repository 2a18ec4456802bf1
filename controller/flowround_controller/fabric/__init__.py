"""The fabric: its file, its meaning and its graph."""
