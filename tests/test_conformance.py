"""The embedded engine against CmdStan's recorded values. No compiler is needed."""

import numpy as np
import pytest

import aestan.stan.portable as portable
from aestan.stan.portable.sizes import size_edits
from aestan.stan.portable.stale import stale_edits
from aestan.stan.portable.tails import tail_edits
from aestan.stan.portable.truncation import truncation_edits
from aestan.stan.portable.unread import unread_edits
from benchmarks.conformance import corpus, generated
from benchmarks.conformance.distributions import departing, quantiles
from benchmarks.conformance.language import NEAR, key, recorded, verdict, verdict_as_data

RECORDED = recorded()


def test_each_case_agrees_or_is_refused():
    """Only cases that the engine loads are recorded, so a new refusal fails too."""
    faults = {}
    for case in corpus.cases():
        row = RECORDED.get(key(case))
        found = verdict(case, row)
        refused = row is None and "engine cannot run" in found
        # Stan Math approximates the normal cdf's derivative, and its versions do so differently.
        approximate = found == NEAR and "normal" in corpus.alone(case)
        if not (found == "agrees" or refused or approximate):
            faults[case] = found
    assert faults == {}
    assert len(RECORDED) > 500


@pytest.mark.parametrize(
    ("rewrite", "case"),
    [
        (truncation_edits, "y ~ exponential(0.5) T[, 1 + s];"),
        (truncation_edits, "w ~ decaying(s) T[0.1, ];"),
        (truncation_edits, "truncated_lp(w, a, -s);"),
        (size_edits, "if (size(B' * u) == 2) r = a;"),
    ],
)
def test_a_fault_is_caught_without_its_rewrite(rewrite, case, monkeypatch):
    monkeypatch.setattr(portable, "REWRITES", [r for r in portable.REWRITES if r is not rewrite])
    assert verdict(case, RECORDED[key(case)]).startswith("differs: density, gradient")


def test_an_upper_tail_of_data_is_right_only_with_its_rewrite(monkeypatch):
    case = "student_t_lcdf(u | 2 + t, v, s) + 2 * student_t_lccdf(u | 2 + t, v, s)"
    assert verdict_as_data(case, RECORDED[key(case)]) == "agrees"
    monkeypatch.setattr(portable, "REWRITES", [r for r in portable.REWRITES if r is not tail_edits])
    assert verdict_as_data(case, RECORDED[key(case)]) == "differs: outputs"


def test_generated_programs_agree_or_are_refused():
    rows = list(generated.recorded().items())[:160]
    found = {seed: generated.verdict(seed, row) for seed, row in rows}
    assert {seed: text for seed, text in found.items() if text.startswith("differs")} == {}
    assert list(found.values()).count("agrees") > 157


@pytest.mark.parametrize("rewrite", [stale_edits, unread_edits])
def test_generated_programs_show_a_fault_without_its_rewrite(rewrite, monkeypatch):
    monkeypatch.setattr(portable, "REWRITES", [r for r in portable.REWRITES if r is not rewrite])
    rows = (row for row in generated.recorded().items() if row[0] % 5 < 2)  # those in the density
    assert any(generated.verdict(*row).startswith("differs") for row in rows)


def test_distributions_are_told_apart():
    def sample(rng):
        failing = np.where(rng.random(2000) < 0.1, np.nan, 1)
        return np.column_stack([rng.normal(size=2000), rng.poisson(1, 2000), failing, [3] * 2000])

    theirs, ours = map(sample, np.random.default_rng(1).spawn(2))
    assert list(departing(ours, quantiles(theirs), 2000)) == []
    ours[:800, 2] = np.nan
    assert list(departing(ours * [1.6, 2, 1, 1 + 1e-6], quantiles(theirs), 2000)) == [0, 1, 2, 3]
