"""Online scheduling: policies decide each round with no sight of the future."""
