"""Advance the chains in blocks. Their length follows the clock, and changes no draw."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from aestan.inverse.chains import Chain, Kernel, Rates, State
from aestan.inverse.model import Model
from aestan.inverse.workers import Workers

_LOCAL_BLOCK_SECONDS = 0.2
_REMOTE_BLOCK_SECONDS = 2.0
_FASTEST_GROWTH = 8
_MOST_DISCARDED = 500  # states in one block, which all take memory


@dataclass(frozen=True)
class Block:
    """One chain's kept states, the rates since the state before each, and the chain after them."""

    states: list[State]
    rates: list[Rates]
    chain: Chain


@dataclass(frozen=True)
class Runner:
    workers: Workers
    tick: Callable[[int], object]

    @property
    def model(self) -> Model:
        return self.workers.model

    def blocks(
        self, kernel: Kernel, chains: list[Chain], count: int, thin: int, longest: int
    ) -> Iterator[list[Block]]:
        """Keep `count` states a chain, at most `longest` at a time. `chains` stay as they are."""
        seconds = _REMOTE_BLOCK_SECONDS if self.workers.is_remote else _LOCAL_BLOCK_SECONDS
        length = 1
        while count:
            began = time.perf_counter()
            blocks = self.workers.map(_block, kernel, [(chain, length, thin) for chain in chains])
            growth = min(seconds / (time.perf_counter() - began), _FASTEST_GROWTH)
            yield blocks
            self.tick(length * thin)
            chains, count = [block.chain for block in blocks], count - length
            length = min(max(1, int(length * growth)), longest, count)

    def advance(
        self, kernel: Kernel, chains: list[Chain], iterations: int, keep: int = 0
    ) -> list[list[State]]:
        """Move `chains`, and return at most `keep` evenly spaced states of each."""
        stride = max(1, -(-iterations // keep)) if keep else iterations + 1
        kept: list[list[State]] = [[] for _ in chains]
        count, spare = divmod(iterations, stride)
        for blocks in self.blocks(kernel, chains, spare, 1, _MOST_DISCARDED):
            chains[:] = [block.chain for block in blocks]
        for blocks in self.blocks(kernel, chains, count, stride, count):
            chains[:] = [block.chain for block in blocks]
            for states, block in zip(kept, blocks, strict=True):
                states += block.states
        return kept


def _block(model: Model, kernel: Kernel, order: tuple[Chain, int, int]) -> Block:
    start, length, thin = order
    block = Block([], [], start.copy())
    for _ in range(length):
        steps = [kernel(model, block.chain) for _ in range(thin)]
        block.states.append(block.chain.state)
        block.rates.append({name: sum(step[name] for step in steps) / thin for name in steps[0]})
    return block
