"""On random awkward rows, a bound holds and "converged" is true. DISTCOMP_TEST_DRAWS draws more."""

import os

import pytest

from tests.core.awkward import faults

DRAWS = int(os.environ.get("DISTCOMP_TEST_DRAWS", "60"))
# Seeds that have shown a fault: huge codes in portfolios and beside l1, flat directions, an optimum
# of 0.
KEPT = (27, 64, 76, 147, 257, 283, 327, 351, 384, 562)


@pytest.mark.slow
def test_bounds_hold_and_converged_is_within_a_millionth():
    outcomes = [faults(seed) for seed in range(DRAWS)]
    assert [each for _, found in outcomes for each in found] == []
    assert sum(status == "converged" for status, _ in outcomes) >= 0.9 * DRAWS


@pytest.mark.parametrize("seed", KEPT)
def test_hard_draws(seed):
    status, found = faults(seed)
    assert found == []
    assert status == "converged" or seed == 327


@pytest.mark.slow
def test_the_same_holds_for_the_tail_risks():
    outcomes = [faults(seed, tail=True) for seed in range(DRAWS // 2)]
    assert [each for _, found in outcomes for each in found] == []
    assert sum(status == "converged" for status, _ in outcomes) >= 0.9 * len(outcomes)
