"""What the full package adds to the command line: its commands, reports and bridge hand-over."""
