"""What a switch should hold, and how to get it there. Plain data: no os-ken and no I/O."""
