"""Offline planning: every flow is known in advance, and each schedule comes with a bound."""
