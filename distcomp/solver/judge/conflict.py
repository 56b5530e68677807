"""A smallest set of limits that cannot all hold."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

# The search for a smaller set than the first one found ends after this many tests.
MOST_TESTS = 400

CanHold = Callable[[frozenset[str]], bool]


def irreducible(parts: Sequence[str], can_hold: CanHold) -> list[str]:
    """A conflict that ends if any part is left out, by Junker's QuickXplain."""

    def needed(given: frozenset[str], others: Sequence[str], is_new: bool) -> list[str]:
        if is_new and not can_hold(given):
            return []
        if len(others) <= 1:
            return list(others)
        first, second = others[: len(others) // 2], others[len(others) // 2 :]
        later = needed(given.union(first), second, True)
        return needed(given.union(later), first, bool(later)) + later

    return needed(frozenset(), parts, False)


def smallest(parts: Sequence[str], can_hold: CanHold) -> list[str]:
    """Every conflict has a part outside each set that can hold. So the fewest parts that do so for
    all such sets found so far are either a smallest conflict, or lead to another such set.
    """
    from scipy.optimize import LinearConstraint, milp

    test = cache(can_hold)
    best = irreducible(parts, test)

    def grown(held: frozenset[str], others: Sequence[str]) -> frozenset[str]:
        if test(held.union(others)):
            return held.union(others)
        half = len(others) // 2
        return grown(grown(held, others[:half]), others[half:]) if half else held

    outside: list[list[bool]] = []
    chosen: list[str] = []
    while len(chosen) < len(best) and test.cache_info().misses < MOST_TESTS:
        if not test(frozenset(chosen)):
            return chosen
        held = grown(frozenset(chosen), [each for each in parts if each not in chosen])
        outside.append([each not in held for each in parts])
        ones = np.ones(len(parts))
        found = milp(ones, integrality=ones, constraints=LinearConstraint(outside, 1))
        if found.x is None:
            break
        chosen = [each for each, taken in zip(parts, found.x.round(), strict=True) if taken]
    return best
