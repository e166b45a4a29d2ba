"""The effects layer's learner: which readings it finds, and that its Gaussian is the true one."""

import numpy as np
import pytest
from support import loaded

from aestan.layers.stack import Stack
from aestan.learning.blocks import find_blocks
from aestan.learning.hierarchy import variables
from aestan.learning.probing import behind
from aestan.sampling.target import Target

# Four effects per group, since from four on the two kinds of correlation differ in their order.
MODEL = """data { matrix[7, 4] y; }
parameters { vector[4] mu; vector<lower=0>[4] sd; %s }
model {
  matrix[7, 4] r; %s
  to_vector((y - r) * [[2, 1, 0, 0], [0, 1, 0, 0], [0, 0, 3, 1], [0, 0, 0, 1]]) ~ std_normal();
}"""
FACTOR, MEAN = "cholesky_factor_corr[4] L; ", "r = rep_matrix(mu', 7) + "
SHIFTED = MEAN + "(diag_pre_multiply(sd, L) * z)';"
SPELLINGS = {
    "groups in columns": (FACTOR + "matrix[4, 7] z;", SHIFTED + "to_vector(z) ~ std_normal();"),
    "groups in rows": (
        "matrix[7, 4] z; " + FACTOR,
        MEAN + "z * diag_pre_multiply(sd, L)'; to_vector(z) ~ std_normal();",
    ),
    "uncorrelated": ("matrix[7, 4] z;", MEAN + "z * diag_matrix(sd); to_vector(z) ~ std_normal();"),
    "centred": (
        "corr_matrix[4] R; array[7] vector[4] b;",
        "b ~ multi_normal(mu, quad_form_diag(R, sd)); for (j in 1:7) r[j] = b[j]';",
    ),
}
OTHERS = {
    "heavy tails": (FACTOR + "matrix[4, 7] z;", SHIFTED + "to_vector(z) ~ student_t(3, 0, 1);"),
    "variances": (
        "matrix[7, 4] z;",
        MEAN + "z * diag_matrix(sqrt(sd)); to_vector(z) ~ std_normal();",
    ),
    "groups that touch": (
        FACTOR + "matrix[4, 7] z;",
        SHIFTED + "to_vector(z) ~ std_normal(); for (j in 2:7) r[j] += r[j - 1];",
    ),
}


def found_in(parts):
    problem, starts = loaded(MODEL % parts, {"y": np.random.default_rng(0).normal(size=(7, 4))})
    target = Target(problem, starts.shape[1])
    return find_blocks(target.probe, starts[0] / 4, variables(target)), target.probe, starts / 2


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_gaussian_effects_become_standard_normal_at_any_covariance(spelling):
    (block,), probe, points = found_in(SPELLINGS[spelling])
    assert (block.own.shape, block.is_centred) == ((4, 7), spelling == "centred")
    layer_of = block.measured(probe, points, np.arange(4))
    z = np.random.default_rng(1).normal(size=points.shape)

    def misfit(kept):
        gradients = behind(probe, Stack((layer_of(np.full(4, kept)),)))(z)[1]
        return np.abs((z + gradients)[:, block.own]).max()

    assert misfit(True) < 1e-3
    assert block.is_centred or misfit(False) > 0.1


@pytest.mark.parametrize("other", OTHERS)
def test_what_only_looks_alike_is_left_to_other_learners(other):
    assert found_in(OTHERS[other])[0] == []
