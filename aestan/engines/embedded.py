"""Stan inside this process, through stanli. It needs no C++ compiler."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.engines import stanli_library
from aestan.engines.base import ChainDied, Chains, Nuts, no_start, refused_data
from aestan.engines.payload import Payload
from aestan.engines.stanli_handle import Handle
from aestan.engines.stanli_library import StanliError, compiled, library
from aestan.stan.columns import as_variables
from aestan.stan.portable import portable
from aestan.stan.program import Program
from aestan.stan.source import Source

Result = TypeVar("Result")

_ATTEMPTS = 100
_LACKING = re.compile(r"unsupported|not supported|requires the MIR|are unavailable|runtime-control")
_TYPES_LACKING = (("tuple", "tuples"), ("complex", "complex numbers"))


def check_syntax(source: Source) -> None:
    try:
        compiled(source.text)
    except StanliError as error:
        raise InputError(f"{source.relocate(str(error))}\nCorrect {source.name}.") from None


class EmbeddedEngine:
    name = "embedded"
    block = 100
    compile_seconds = 0.0
    printed = stanli_library.printed

    def __init__(self) -> None:
        self.description = f"embedded (stanli {library().stanli.__version__})"

    def load(self, program: Program, data: Payload, seed: int) -> "EmbeddedModel":
        for word, feature in _TYPES_LACKING:
            for found in program.declarations("data", "parameters"):
                if found.type.base.startswith(word):
                    raise _lacks(program, f"{feature} (in {found.name})")
        rewritten = portable(program)
        check_syntax(rewritten.source)
        return EmbeddedModel(program, compiled(rewritten.text), data, seed)


class EmbeddedModel:
    def __init__(self, program: Program, mir: bytes, data: Payload, seed: int) -> None:
        self._program, self._mir, self._data, self._seed = program, mir, data, seed
        self._library = library()
        self._idle: list[Handle] = []
        try:
            warnings = self._call(lambda handle: handle.warnings)
        except StanliError as error:
            message = str(error)
            if _LACKING.search(message):
                raise _lacks(program, _feature(message)) from None
            raise refused_data(program, data, re.sub(r"stanli [\w ]+: ", "", message)) from None
        if "are unavailable" in warnings:
            raise _lacks(program, _feature(warnings))

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        rng = np.random.default_rng([self._seed, chain])

        def search(handle: Handle) -> Array:
            failure: str | None = None
            for _ in range(_ATTEMPTS):
                point = rng.uniform(-radius, radius, size=handle.dimension)
                try:
                    point = _with_given(handle, point, given) if given else point
                except StanliError as error:
                    failure = str(error)
                    continue
                failure = _objection(handle, point)
                if failure is None:
                    return point
            raise no_start(self._program, chain, failure or "")

        return self._call(search)

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        return self._call(lambda handle: handle.log_density(points, gradients=gradients))

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        try:
            with self._borrowed() as handle:
                return handle.sample(starts, inv_metric, nuts)
        except StanliError as error:
            cause = re.sub(r"^chain \d+: ", "", str(error))
            raise ChainDied(f"A chain of {self._program.source.name} died: {cause}") from None

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        seed = int(np.random.SeedSequence([self._seed, earlier, 1]).generate_state(1)[0])
        names, values = self._call(lambda h: (h.output_names(), h.outputs(points, seed)))
        own = [at for at, name in enumerate(names) if not name.startswith(self._program.prefix)]
        if len(own) == len(names):
            return names, values
        return [names[at] for at in own], values[:, own]

    def _call(self, work: Callable[[Handle], Result]) -> Result:
        with self._borrowed() as handle:
            return self._library.call(lambda: work(handle))

    @contextmanager
    def _borrowed(self) -> Iterator[Handle]:
        """A handle is never shared: not by Dask's threads, nor with chains that Ctrl-C left."""
        try:
            handle = self._idle.pop()
        except IndexError:
            handle = self._library.call(
                lambda: Handle(self._library, self._mir, self._data.json(), self._seed)
            )
        try:
            yield handle
        finally:
            if not handle.sampling:
                self._idle.append(handle)


def _with_given(handle: Handle, point: Array, given: Mapping[str, Any]) -> Array:
    """stanli wants every parameter, so those not given take their values from `point`."""
    drawn = as_variables(handle.parameter_names(), handle.parameters(point))
    return handle.unconstrain(Payload("").plus({**drawn, **given}).json())


def _objection(handle: Handle, point: Array) -> str | None:
    """Ask the sampler: it alone gives a rejection's text, and its test is the strictest."""
    try:
        if point.size:
            handle.sample(
                point[None], np.ones((1, len(point))), Nuts(1, 1, step_size=1e-300, max_depth=1)
            )
    except StanliError as error:
        return str(error).partition("error: ")[2]
    return None


def _feature(message: str) -> str:
    for word, feature in (*_TYPES_LACKING, ("fatalerror", "fatal_error")):
        if word in message.lower():
            return feature
    return f"something in it ({message.split(' | ')[0].removeprefix('stanli compile: '):.200})"


def _lacks(program: Program, feature: str) -> InputError:
    return InputError(
        f"{program.source.name}: the embedded engine cannot run {feature}. Install CmdStan "
        "(python -m cmdstanpy.install_cmdstan) and use --engine cmdstan."
    )
