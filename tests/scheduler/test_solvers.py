import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from flowround_scheduler import FlowroundError
from flowround_scheduler.matching import heaviest_matching
from flowround_scheduler.simplex import NoSolutionError, OutOfTimeError, SolverError, minimise


@pytest.mark.parametrize("seed", range(5))
def test_the_matching_weighs_as_much_as_the_best_assignment(seed):
    weight = np.random.default_rng(seed).exponential(size=(6, 6))
    src, dst = np.divmod(np.arange(36), 6)
    ones = np.ones(36, np.int64)
    chosen = heaviest_matching(src, dst + 6, ones, weight.ravel(), ones[:12])
    best = weight[linear_sum_assignment(weight, maximize=True)].sum()
    assert chosen @ weight.ravel() == pytest.approx(best)


def test_a_matching_that_the_solver_fails_on_is_an_error():
    src, dst, huge = np.array([0, 0]), np.array([1, 1]), np.full(2, 2**63 - 1)
    with pytest.raises(FlowroundError, match="could not match"):
        heaviest_matching(src, dst, huge, np.ones(2), huge)


def test_an_lp_gives_its_vertex_and_prices_or_says_why_not():
    cost, row = np.array([2.0, 3.0]), sparse.csr_matrix([[1.0, 1.0]])
    four, endless = np.array([4.0]), np.array([np.inf])
    vertex = minimise(cost, row, four, endless)
    assert (vertex.values.tolist(), vertex.duals.tolist()) == ([4, 0], [2])
    with pytest.raises(NoSolutionError):
        minimise(cost, row, -four, -four)
    with pytest.raises(SolverError):
        minimise(-cost, row, four, endless)
    with pytest.raises(OutOfTimeError):
        minimise(cost, row, four, endless, seconds=0)
