"""Who may send, and how fast: plans, grants, and the rounds that keep the accounts."""
