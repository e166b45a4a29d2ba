"""Whether a broken model's first warning names the parameters at fault.

python -m benchmarks.broken [NAME ...] [--seed 1]
"""

import argparse
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import aestan
from aestan.stan.scanner import names_in
from benchmarks.clock import cpu_seconds


@dataclass(frozen=True)
class Broken:
    """The warning must name all that is at fault, and no parameter that is sound."""

    name: str
    program: str
    data: dict[str, Any]
    at_fault: str
    sound: str = ""

    def is_named_by(self, warning: str) -> bool:
        named = names_in(re.sub(r"`.*?`", "", warning))
        return set(self.at_fault.split()) <= named and not set(self.sound.split()) & named


def developed_on() -> Iterator[Broken]:
    rng = np.random.default_rng(0)
    x, w, noise = rng.normal(size=(3, 60))
    group = np.arange(60) % 6 + 1
    yield Broken(
        "dummy-trap",
        """data { array[60] int g; vector[60] x; vector[60] y; }
        parameters { real base; vector[6] level; real slope; real<lower=0> sigma; }
        model { y ~ normal(base + level[g] + slope * x, sigma); }""",
        {"g": group, "x": x, "y": group / 2 + x + noise},
        "base level",
        "slope sigma",
    )
    yield Broken(
        "same-predictor",
        """data { vector[60] x; vector[60] w; vector[60] y; }
        parameters { real per_inch; real per_cm; real other; real<lower=0> sigma; }
        model { y ~ normal(per_inch * x + per_cm * 2.54 * x + other * w, sigma); }""",
        {"x": x, "w": w, "y": x - w + noise},
        "per_inch per_cm",
        "other sigma",
    )
    yield Broken(
        "product",
        """data { vector[60] x; vector[60] y; }
        parameters { real gain; real dose; real shift; real<lower=0> sigma; }
        model {
          gain ~ normal(0, 30); dose ~ normal(0, 30);
          y ~ normal(shift + gain * dose * x, sigma);
        }""",
        {"x": x, "y": 2 * x + 0.3 * noise},
        "gain dose",
        "shift sigma",
    )
    yield Broken(
        "softmax",
        """data { array[60] int y; vector[60] w; }
        parameters { vector[3] utility; real mean_w; }
        model { y ~ categorical_logit(utility); w ~ normal(mean_w, 1); }""",
        {"y": group % 3 + 1, "w": w},
        "utility",
        "mean_w",
    )
    yield Broken(
        "collapsing-scale",
        """data { vector[8] y; }
        parameters { real mu; real<lower=0> tau; vector[8] theta; }
        model { target += -log(tau); theta ~ normal(mu, tau); y ~ normal(theta, 2); }""",
        {"y": noise[:8]},
        "tau",
    )
    yield Broken(
        "two-variances",
        """data { vector[30] y; }
        parameters { real mu; real<lower=0> tau; real<lower=0> sigma; vector[30] unit; }
        model {
          tau ~ gamma(0.1, 0.1); sigma ~ gamma(0.1, 0.1);
          unit ~ normal(0, tau); y ~ normal(mu + unit, sigma);
        }""",
        {"y": noise[:30]},
        "unit",
        "mu",
    )
    yield Broken(
        "separation",
        """data { vector[60] x; array[60] int treated; array[60] int y; }
        parameters { real base; real slope; real treatment; }
        model { y ~ bernoulli_logit(base + slope * x + treatment * to_vector(treated)); }""",
        {"x": x, "treated": 1 * (group == 1), "y": 1 * ((group == 1) | (x + 2 * noise > 0))},
        "treatment",
        "base slope",
    )
    yield Broken(
        "forgotten",
        """data { vector[60] x; vector[60] y; }
        parameters { real base; real slope; real<lower=0> sigma; real<lower=0> nu; }
        model { y ~ normal(base + slope * x, sigma); }""",
        {"x": x, "y": x + noise},
        "nu",
        "base slope sigma",
    )
    yield Broken(
        "label-switching",
        """data { vector[60] y; }
        parameters { vector[3] centre; real<lower=0> sigma; }
        model {
          centre ~ normal(0, 10);
          for (value in y) target += log_sum_exp(-square((value - centre) / sigma) / 2);
          target += -60 * log(sigma);
        }""",
        {"y": 4.0 * (group % 3 - 1) + 0.5 * noise},
        "centre",
        "sigma",
    )
    yield Broken(
        "reflection",
        """data { matrix[20, 4] y; }
        parameters { vector[4] loading; vector[20] score; real<lower=0> sigma; }
        model {
          loading ~ normal(0, 2); score ~ std_normal();
          to_vector(y) ~ normal(to_vector(score * loading'), sigma);
        }""",
        {"y": np.outer(x[:20], [2, 1, -1, 1.5]) + 0.5 * rng.normal(size=(20, 4))},
        "loading",
        "sigma",
    )


def held_back() -> Iterator[Broken]:
    """Written after the diagnostics were. docs/diagnostics.md has their first score."""
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(2, 40))
    ability, difficulty = rng.normal(size=12), rng.normal(size=5)
    yield Broken(
        "unanchored-scores",
        """data { matrix[12, 5] y; }
        parameters { real centre; vector[12] ability; vector[5] difficulty; real<lower=0> sigma; }
        model {
          ability ~ normal(centre, 1);
          for (item in 1:5) y[:, item] ~ normal(ability - difficulty[item], sigma);
        }""",
        {"y": ability[:, None] - difficulty + 0.7 * rng.normal(size=(12, 5))},
        "ability difficulty",
        "sigma",
    )
    age, year = rng.uniform(-1, 1, size=(2, 40))
    yield Broken(
        "age-period-cohort",
        """data { vector[40] age; vector[40] year; array[40] int y; }
        parameters { real base; real by_age; real by_year; real by_cohort; }
        model {
          y ~ poisson_log(base + by_age * age + by_year * year + by_cohort * (year - age));
        }""",
        {"age": age, "year": year, "y": rng.poisson(np.exp(2 + 0.5 * age))},
        "by_age by_year by_cohort",
        "base",
    )
    yield Broken(
        "still-walk",
        """data { vector[25] y; }
        parameters { vector[25] level; real<lower=0> step_sd; real<lower=0> sigma; }
        model {
          step_sd ~ gamma(0.2, 1); sigma ~ lognormal(0, 0.5);
          level[2:] ~ normal(level[:24], step_sd); y ~ normal(level, sigma);
        }""",
        {"y": noise[:25]},
        "step_sd level",
        "sigma",
    )
    yield Broken(
        "two-lines",
        """data { vector[40] x; vector[40] y; }
        parameters { real<lower=0, upper=1> share; real rise; real fall; real<lower=0> sigma; }
        model {
          rise ~ normal(0, 5); fall ~ normal(0, 5);
          for (n in 1:40)
            target += log_mix(share, normal_lpdf(y[n] | rise * x[n], sigma),
                              normal_lpdf(y[n] | fall * x[n], sigma));
        }""",
        {"x": x, "y": np.where(np.arange(40) % 3, 3, -1) * x + 0.3 * noise},
        "rise fall",
        "sigma",
    )
    yield Broken(
        "no-overdispersion",
        """data { vector[40] x; array[40] int y; }
        parameters { real base; real slope; real<lower=0> phi; }
        model { y ~ neg_binomial_2_log(base + slope * x, phi); }""",
        {"x": x, "y": rng.poisson(np.exp(1 + 0.4 * x))},
        "phi",
        "base slope",
    )


SETS = {"developed on": developed_on, "held back": held_back}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for the fits")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for title, cases in SETS.items():
        named = []
        for case in cases():
            if arguments.names and case.name not in arguments.names:
                continue
            began, output = cpu_seconds(), arguments.keep and arguments.keep / case.name
            fit = aestan.fit(
                case.program, case.data, seed=arguments.seed, cores=1, quiet=True, output=output
            )
            first = next(iter(fit.warnings), "No warning.")
            named.append(case.is_named_by(first))
            print(
                f"{case.name}: {'named' if named[-1] else 'MISSED'}, "
                f"{'passed' if fit.ok else 'failed'}, {cpu_seconds() - began:.1f} s\n"
                f"  {first}",
                flush=True,
            )
        if named:
            print(f"{title}: {sum(named)} of {len(named)} named\n")


if __name__ == "__main__":
    main()
