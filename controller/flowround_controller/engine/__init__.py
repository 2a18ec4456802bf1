"""The round engine. Events and the time go in; wanted switch state and grants come out."""
