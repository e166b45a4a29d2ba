"""The tree that the parser builds. Nodes keep their place, so edits leave all else untouched."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

_SQUARE = ("cov_matrix", "corr_matrix", "cholesky_factor_corr", "cholesky_factor_cov")


@dataclass(frozen=True)
class Type:
    """Sizes and bounds are Stan expressions, as text."""

    base: str
    sizes: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    bounds: dict[str, str] = field(default_factory=dict)
    members: tuple["Type", ...] = ()

    @property
    def is_complex(self) -> bool:
        return self.base.startswith("complex")

    @property
    def element_shape(self) -> list[str]:
        return list(self.sizes) * (2 if self.base in _SQUARE and len(self.sizes) == 1 else 1)

    @property
    def shape(self) -> list[str]:
        return [*self.dims, *self.element_shape]

    def unconstrained(self) -> str:
        """The declaration's type without its constraint: a simplex becomes a vector."""
        shape = self.element_shape
        if self.base == "tuple":
            first, *others = (member.unconstrained() for member in self.members)
            element = f"tuple({first}, {', '.join(others)})"  # one member keeps its comma
        elif not shape:
            element = self.base
        elif self.is_complex or self.base == "row_vector":
            element = f"{self.base}[{', '.join(shape)}]"
        else:
            element = f"{'vector' if len(shape) == 1 else 'matrix'}[{', '.join(shape)}]"
        return f"array[{', '.join(self.dims)}] {element}" if self.dims else element


@dataclass(frozen=True, eq=False)
class Declaration:
    name: str
    type: Type


@dataclass(frozen=True, eq=False)
class Node:
    """An expression or a statement. `text` is its name, operator, function or distribution."""

    kind: str
    text: str
    start: int
    end: int
    children: tuple["Node", ...] = ()
    declared: tuple[Declaration, ...] = ()

    def is_name(self, name: str) -> bool:
        return self.kind == "name" and self.text == name


@dataclass(frozen=True)
class Function:
    arguments: list[str]
    body: list[Node]


@dataclass(frozen=True)
class Edit:
    start: int
    end: int
    text: str


def walk(nodes: Iterable[Node]) -> Iterator[Node]:
    """The nodes and all below them, in reading order. A long sum is deep, so no recursion."""
    waiting = list(nodes)[::-1]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(node.children[::-1])


def edited(text: str, edits: Iterable[Edit], start: int = 0, end: int | None = None) -> str:
    """text[start:end] with those of the edits that lie inside it. They must not overlap."""
    end = len(text) if end is None else end
    pieces = []
    for edit in sorted(edits, key=lambda edit: (edit.start, edit.end)):
        if start <= edit.start and edit.end <= end:
            pieces += [text[start : edit.start], edit.text]
            start = edit.end
    return "".join([*pieces, text[start:end]])
