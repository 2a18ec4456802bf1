"""The `lp` policy: a linear program plans the waiting flows, and each round follows the plan.

Solving takes milliseconds and a decision may take only microseconds, so the two are kept apart.
The controller runs the planner in another process, and the policy never waits for it.

| Module | Job |
|---|---|
| `policy` | Decides each round from the newest plan, and says when a new one is needed |
| `ranking` | The question for the planner, and its answer |
| `planner` | Builds the LP, solves it, and rounds its answer to a plan |
| `groups` | All of that for the objective `group`, where an LP orders whole groups |
| `deadlines` | Chooses the deadlines to pursue |
"""
