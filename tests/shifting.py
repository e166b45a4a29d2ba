"""AESTAN_TEST_SHIFT=n moves every seed of the tests, which must pass on any path.

Another processor rounds differently, and so takes another path from the same seed.
"""

import functools
import os
import re
import sys

import numpy as np

from aestan import inverse
from aestan.common import settings

SHIFT = int(os.environ.get("AESTAN_TEST_SHIFT", 0))
_STRIDE = 100_000  # above the tests' own seeds, so that a seed that is passed on moves only once


def shifted(seed):
    return seed + _STRIDE * SHIFT if 0 <= seed < _STRIDE else seed


def with_shifted_seed(arguments):
    line = re.sub(
        r"(--seed[=\0])(\d+)", lambda m: f"{m[1]}{shifted(int(m[2]))}", "\0".join(arguments)
    )
    return line.split("\0") if line else []


def install():
    """For the seeds that aestan is given, and those from which the tests make their data."""
    if not SHIFT:
        return
    whole_number, default_rng = settings.whole_number, np.random.default_rng

    def checked(name, value):
        number = whole_number(name, value)
        return shifted(number) if name == "seed" else number

    def generator(seed=None):
        is_ours = sys._getframe(1).f_globals["__name__"].startswith(("test_", "support", "known_"))
        return default_rng(shifted(seed) if is_ours and isinstance(seed, int) else seed)

    @functools.wraps(sample := inverse.sample)
    def sampled(*arguments, seed=None, **options):
        return sample(*arguments, seed=shifted(seed) if type(seed) is int else seed, **options)

    inverse.sample = sampled
    settings.whole_number, np.random.default_rng = checked, generator
