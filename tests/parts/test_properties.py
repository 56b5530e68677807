"""What must hold for any parts, on seeded draws. DISTCOMP_TEST_DRAWS draws more."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pytest

import distcomp as dc
from distcomp.runtime.engines.local import LocalEngine
from tests.parts.awkward import drawn, faults

DRAWS = int(os.environ.get("DISTCOMP_TEST_DRAWS", "24"))


def quietly(problem):
    with warnings.catch_warnings(action="ignore", category=dc.ConvergenceWarning):
        return dc.solve(problem)


@pytest.mark.slow
def test_no_claim_is_false_under_mixtures_caps_and_limits():
    outcomes = [faults(seed) for seed in range(DRAWS)]
    assert [each for _, found in outcomes for each in found] == []
    assert sum(status == "converged" for status, _ in outcomes) >= 0.9 * DRAWS


@pytest.mark.parametrize("seed", range(1, DRAWS, 2))
def test_an_argument_that_only_reports_changes_nothing(seed):
    case = drawn(seed)[0]
    reporting = {"groups": {"some": ["0", "1"]}}
    if case.previous_weights is None:
        reporting["previous_weights"] = np.eye(1, case.width)[0]
    plain, other = quietly(case.problem()), quietly(case.problem(**reporting))
    assert (other.status, other.objective) == (plain.status, plain.objective)
    assert np.array_equal(other.x, plain.x)
    assert other.report["groups"]["some"] == pytest.approx(plain.x[:2].sum())


@pytest.mark.parametrize("seed", range(DRAWS))
def test_a_limit_that_does_not_bind_changes_nothing(seed):
    case = drawn(seed, flaws=[[], ["outliers"], ["duplicates", "sorted"]][seed % 3])[0]
    plain, tail = quietly(case.problem()), [(1.0, "cvar", 0.9)]
    size, reached = np.abs(plain.x).sum(), case.risk(tail, plain.x)
    slack = [
        {"rows": [*case.rows, (np.eye(1, case.width)[0], 2 * size + 1)]},
        {"caps": [*case.caps, (tail, reached + abs(reached) + 1)]},
    ][seed // 2 % 2]
    other = quietly(replace(case, **slack).problem())
    assert other.status == plain.status == "converged"
    assert other.objective == pytest.approx(plain.objective, rel=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_passes_counts_every_row_that_is_read(seed, monkeypatch):
    read, reduce, gather = [], LocalEngine._reduce, LocalEngine.gather
    problem = drawn(seed, flaws=[])[0].problem()

    def reducing(engine, source, task, indices, weights):
        read.append((source.n_rows if indices is None else len(indices)) * (source is rows))
        return reduce(engine, source, task, indices, weights)

    def gathering(engine, source, indices):
        read.append(len(indices) * (source is rows))
        return gather(engine, source, indices)

    (rows,) = problem.sources
    monkeypatch.setattr(LocalEngine, "_reduce", reducing)
    monkeypatch.setattr(LocalEngine, "gather", gathering)
    assert quietly(problem).passes == pytest.approx(sum(read) / rows.n_rows)


@pytest.mark.parametrize("seed", [686, 1524, 1791, 2261])
def test_a_huge_code_hides_neither_a_gain_nor_a_broken_limit(seed):
    assert not faults(seed)[1]
