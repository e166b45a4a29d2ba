"""The embedded engine against CmdStan's recorded values. No compiler is needed."""

import pytest

import aestan.stan.portable as portable
from aestan.stan.portable.sizes import size_edits
from aestan.stan.portable.tails import tail_edits
from aestan.stan.portable.truncation import truncation_edits
from benchmarks.conformance import corpus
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
