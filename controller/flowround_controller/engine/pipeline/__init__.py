"""The rules and meters that a switch should hold. Plain data: no os-ken and no I/O."""
