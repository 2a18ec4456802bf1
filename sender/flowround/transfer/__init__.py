"""The workings of `send`, `receive` and `pipe`. Programs use `flowround.client` instead."""
