"""The engine. Events and the time go into `engine.py`, and frozen effects come out."""
