"""The named sets of models: a quick tier for daily use, and ten on which Stan has trouble."""

import subprocess
from pathlib import Path

from benchmarks.scoreboard import simulated

NAMES = ("quick", "troubled")

# From those of formulas.R that are not held out. `crash` has splines for both mean and sigma.
_FORMULAS = (
    *("boys", "crash", "cress", "dialysis", "fits", "flowers", "herds", "inhaler", "kidney"),
    *("ovary", "pines", "pupils", "rats", "sim_map", "sim_noisy_slopes", "sim_shrunk_panel"),
    "sleep",
)


def folders(given: list[str], work: Path) -> list[Path]:
    """Return the folders that were given, with each tier's models written into `work`."""
    found = []
    for name in given:
        if name == "troubled":
            found += [simulated.write(one, work / "simulated") for one in simulated.TROUBLED]
        elif name == "quick":
            found += _formulas(work / "formulas")
            found += [simulated.write(one, work / "simulated") for one in simulated.QUICK]
        else:
            found.append(Path(name))
    return found


def _formulas(folder: Path) -> list[Path]:
    found = [folder / "tuning" / name for name in _FORMULAS]
    if not all(one.exists() for one in found):
        try:
            subprocess.run(["Rscript", Path(__file__).with_name("formulas.R"), folder], check=True)
        except (OSError, subprocess.CalledProcessError):
            raise SystemExit(
                "The quick tier needs Rscript, with brms, cmdstanr, lme4 and survival."
            ) from None
    return found
