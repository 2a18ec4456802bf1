"""The workings of `flowround relay`, which declares the bodies of other programs' HTTP."""
