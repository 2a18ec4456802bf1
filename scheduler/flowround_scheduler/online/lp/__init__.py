"""The `lp` policy: a linear program plans the waiting flows, and each round follows the plan."""
