"""The solver's own process, where neither a slow solve nor a crash can reach the rounds."""
