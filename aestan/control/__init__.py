"""The control of a fit: what is tried, in which order, and for how long.

Read it in this order:

1. `home.py` runs Stan on the model's own coordinates, one chain from each initial value.
2. `budget.py` turns what those chains cost into the one limit on all other work.
3. `search.py` gives each learner in `turns.py` its turn, and `trial.py` judges what it proposes.
4. `ladder.py` says what follows a failed check.

`aestan/common/meter.py` adds up the work, and stops whatever goes beyond its allowance.
"""
