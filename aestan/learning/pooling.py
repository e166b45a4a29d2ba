"""Links among many values that have few each, from far fewer gradients than there are values.

A pool of them moves at once. A value whose gradient stays exactly as it was touches none of the
pool, so a few hundred random pools rule out nearly every pair that has no link.
"""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.learning.probing import Probe

_POOLS_PER_LINK = 4  # in each partition, which so rules out three pairs in four
_FEWEST_SEEN = 4  # columns, to tell how many links a value has
CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Pooling:
    members: Array  # indices among the local values
    links: int  # the most that one was seen to have among them, itself included

    @property
    def partitions(self) -> int:
        return int(np.ceil(np.log(10 * len(self.members) ** 2) / np.log(_POOLS_PER_LINK)))

    @property
    def saving(self) -> int:
        """In gradients."""
        return len(self.members) - self.partitions * _POOLS_PER_LINK * self.links

    def pairs(self, probe: Probe) -> tuple[Array, Array, Array]:
        """The members whose links among each other are now known, and those as rows and columns.

        No link is missed. A member that too few pools left alone needs a gradient of its own.
        """
        pools, is_still = self._tested(probe)
        rows, columns, is_known = [], [], np.zeros(len(self.members), bool)
        for own in np.array_split(
            np.arange(len(is_known)), 1 + len(is_known) ** 2 // CHUNK_ENTRIES
        ):
            may_touch = is_still[own] @ pools == 0
            is_known[own] = may_touch.sum(axis=1) <= 2 * self.links
            at, others = np.nonzero(may_touch & is_known[own, None])
            rows.append(own[at])
            columns.append(others)
        first, second = np.concatenate(rows), np.concatenate(columns)
        kept = is_known[second] & np.isin(
            first * len(is_known) + second, second * len(is_known) + first
        )
        return self.members[is_known], self.members[first[kept]], self.members[second[kept]]

    def _tested(self, probe: Probe) -> tuple[Array, Array]:
        """Ones for who is in each pool, as (pools, members), and for who it left alone."""
        rng, count = generator(0, "pools"), _POOLS_PER_LINK * self.links
        size, pools, is_still = len(self.members), [], []
        for _ in range(self.partitions):
            pools.append(rng.integers(count, size=size) == np.arange(count)[:, None])
            moves = np.zeros((count, len(probe.centre)))
            # Unequal moves, so that two links cannot cancel.
            moves[:, probe.local[self.members]] = pools[-1] * rng.uniform(0.5, 1, size)
            is_still.append(probe.slopes(probe.centre[None], moves)[0][0][self.members] == 0)
        return np.vstack(pools, dtype=np.float32), np.hstack(is_still, dtype=np.float32)


def best_pooling(variables: list[Array], seen: Array, touched: Array) -> Pooling | None:
    """Of the longest few variables, since the others' own gradients tell their links to those.

    `variables` are masks, and `touched` has one for each of the `seen` columns.
    """
    members, found = np.zeros(touched.shape[1], bool), []
    for variable in sorted(variables, key=np.count_nonzero, reverse=True):
        members |= variable
        if len(links := touched[members[seen]][:, members].sum(axis=1)) >= _FEWEST_SEEN:
            found.append(Pooling(np.flatnonzero(members), max(int(links.max()), 1)))
    best = max(found, key=lambda pooling: pooling.saving, default=None)
    return best if best and best.saving > 0 else None
