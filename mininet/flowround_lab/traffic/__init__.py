"""Real TCP flows between the lab's hosts."""
