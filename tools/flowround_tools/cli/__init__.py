"""The commands that need the controller, the scheduler or the lab: one module for each.

`flowround.sender_cli` starts the command line, since a sending host has it without this package.
"""
