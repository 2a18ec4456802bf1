"""The mathematics: model, LPs, rounding, policies, simulator, workloads and checker."""
