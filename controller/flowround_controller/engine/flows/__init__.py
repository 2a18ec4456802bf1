"""The flows that the controller has: how they arrive, how they progress, and how they end."""
