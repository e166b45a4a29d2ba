"""What makes a posterior slow to sample as its program has it, and what change would help."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.funnels import Funnel, funnel
from aestan.diagnostics.geometry import Geometry
from aestan.diagnostics.places import in_words, variable_of
from aestan.diagnostics.priors import Priors
from aestan.diagnostics.ridges import Ridge, Tie, ridges, ties

NOTABLE = 3.0  # a ratio of widths: for a ridge, a variance inflation of 9

_SHARED, _MOST_SCALES = 10, 40  # values: of a variable whose own are tried singly, and in all
_CLEAR_SLOPE = 0.5  # beyond this, the other parameterisation has the lesser funnel
_UNIDENTIFIED = 300.0
_FEWEST_EFFECTS = 3


@dataclass(frozen=True)
class Remedy:
    text: str
    change: Hashable  # the same for remedies that are one edit of the program


@dataclass(frozen=True)
class Obstacle:
    ratio: float
    what: str
    remedy: Remedy


def obstacles(geometry: Geometry, priors: Priors) -> list[Obstacle]:
    """The narrowest first. Those that one change would remove are told as one."""
    finder, joined = _Finder(geometry, priors), dict[Hashable, Obstacle]()
    for one in sorted([*finder.funnels(), *finder.ridges()], key=lambda one: -one.ratio):
        first = joined.get(one.remedy.change)
        joined[one.remedy.change] = (
            replace(first, what=f"{first.what} {one.what}") if first else one
        )
    return list(joined.values())


class _Finder:
    def __init__(self, geometry: Geometry, priors: Priors) -> None:
        self._geometry, self._places, self._priors = geometry, geometry.places, priors
        self._pooled = {
            name
            for name, own in self._places.variables.items()
            if len(own) >= _FEWEST_EFFECTS and (priors.scaled_by(name) or priors.centred_on(name))
        }

    def funnels(self) -> Iterator[Obstacle]:
        found = filter(None, (funnel(self._geometry, scale) for scale in self._scales()))
        told = set[frozenset[int]]()  # two values may narrow each other
        for one in sorted(found, key=lambda one: -one.ratio):
            if one.ratio > NOTABLE and one.columns not in told:
                told.add(one.columns)
                yield Obstacle(one.ratio, one.described(self._places), self._for_funnel(one))

    def ridges(self) -> Iterator[Obstacle]:
        """Effects' ties to scales, and to other shared values, are told apart: each has its remedy.

        Those account for the effects' own ties.
        """
        places, is_tight = self._places, self._geometry.tightness > NOTABLE
        found = [tie for tie in ties(self._geometry, is_tight) if tie.partners]
        above = [tie for tie in found if self._is_above_effects(tie)]
        scales = [tie for tie in above if self._priors.is_scale(self._variable(tie.column))]
        told = self._pooled & {self._variable(at) for tie in above for at in tie.partners}
        rest = [t for t in found if t not in above and self._variable(t.column) not in told]
        for kind in (scales, [tie for tie in above if tie not in scales], rest):
            for ridge in ridges(kind):
                tie = ridge.tightest
                what = f"A ridge runs along {places.listed(ridge.columns)}: {tie.described(places)}"
                yield Obstacle(tie.tightness, what, self._for_ridge(ridge))

    def _scales(self) -> list[Array]:
        """Shared values singly, and long positive variables, such as a horseshoe's, as a whole."""
        is_scale, scales = self._priors.is_scale, list[Array]()
        variables = self._places.variables
        for name in sorted(variables, key=lambda name: (not is_scale(name), len(variables[name]))):
            if len(own := variables[name]) == 1 or (is_scale(name) and len(own) <= _SHARED):
                scales += list(own[:, None])
            elif is_scale(name):
                scales.append(own)
        return scales[:_MOST_SCALES]

    def _for_funnel(self, found: Funnel) -> Remedy:
        variable, priors = self._variable(found.scale[0]), self._priors
        for name in self._variables(found.narrowed):
            if found.slope > _CLEAR_SLOPE and variable in priors.centred_on(name):
                return self._non_centring(name)
            if found.slope < -_CLEAR_SLOPE and variable in priors.scaled_by(name):
                return self._centring(self._of(name, found.narrowed), found.scale)
        side, scale = "low" if found.widening > 0 else "high", self._places.listed(found.scale)
        text = f"A prior that rules out {side} values of {scale} would help, if you believe it."
        return Remedy(text, text)

    def _for_ridge(self, ridge: Ridge) -> Remedy:
        tie, priors = ridge.tightest, self._priors
        variable = self._variable(tie.column)
        for name in (name for name in self._variables(tie.partners) if name in self._pooled):
            effects = self._of(name, ridge.columns)
            if variable in priors.centred_on(name):
                return self._non_centring(name)
            if variable in priors.scaled_by(name):
                return self._centring(effects, [tie.column])
            is_location = self._is_above_effects(tie) and not priors.is_scale(variable)
            if is_location and (groups := self._groups_mostly_in(effects)):
                return self._nesting(groups, ridge)
        if all(map(priors.is_scale, self._variables(ridge.columns))):
            text = "The data fix only a combination. An informative prior on one would help."
        elif tie.tightness > _UNIDENTIFIED and not self._pooled & {*self._variables(ridge.columns)}:
            text = (
                "If they are an intercept and coefficients, centre the predictors. Otherwise "
                "remove or constrain one of them, or give them informative priors."
            )
        else:
            text = (
                "If they are coefficients, centre the predictors, and take the QR decomposition of "
                "those that are correlated. Stan's dense metric also removes a straight ridge, if "
                "the parameters are few."
            )
        return Remedy(text, ridge.columns)

    def _non_centring(self, name: str) -> Remedy:
        text = (
            f"Non-centre `{self._priors.statement(name)}`, since the data say little about each "
            f"value: sample standardised values, and compute {name} as the location plus the "
            "scale times those."
        )
        return Remedy(text, name)

    def _centring(self, effects: list[int], scale: Iterable[int]) -> Remedy:
        """Where the data speak of a few only, as of a spline's smoothest terms, just those."""
        named = in_words(self._groups_mostly_in(effects)) or self._places.listed(effects)
        by = self._places.listed(scale)
        text = (
            f"Centre {named}, since the data say much about each value: sample the scaled values "
            f"themselves, with {by} in their prior."
        )
        return Remedy(text, (self._variable(effects[0]), by))

    def _nesting(self, groups: list[str], ridge: Ridge) -> Remedy:
        text = (
            f"The data fix only sums of these. Sample the effects behind {in_words(groups)} "
            "centred, and move the terms that are constant within a group from the likelihood to "
            "the mean of their prior."
        )
        return Remedy(text, ridge.columns)

    def _is_above_effects(self, tie: Tie) -> bool:
        is_shared = self._variable(tie.column) not in self._pooled
        return is_shared and not self._pooled.isdisjoint(self._variables(tie.partners))

    def _groups_mostly_in(self, columns: list[int]) -> list[str]:
        groups = self._places.groups
        return [name for name, own in groups.items() if np.isin(own, columns).mean() > 0.5]

    def _of(self, name: str, columns: Iterable[int]) -> list[int]:
        return [at for at in columns if self._variable(at) == name]

    def _variable(self, column: int) -> str:
        return variable_of(self._places.names[column])

    def _variables(self, columns: Iterable[int]) -> list[str]:
        return list(dict.fromkeys(map(self._variable, sorted(columns))))
