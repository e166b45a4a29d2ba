"""Programs made at random from a seed: functions, loops, early exits, checks and random numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from benchmarks.conformance.chance import DECLARED, Case, Writer
from benchmarks.conformance.rows import RowWriter

PLACES = ("model", "transformed parameters", "generated quantities", "transformed data", "random")
_ROW_PLACES = ("model", *PLACES[:-1], "model", "transformed parameters")
_ARGUMENTS = "(real x, real d, int k, vector v)"


@dataclass(frozen=True)
class _Scope:
    reals: list[str]
    fixed: list[str]  # reals that depend on the data alone
    indices: list[str]  # integers from 1 to 3
    vectors: list[str]
    own: list[str] = field(default_factory=list)  # what may be assigned
    kind: str = ""  # of the function
    adds: bool = False  # to the target
    draws: bool = False
    in_loop: bool = False


def case(seed: int) -> Case:
    """Even seeds give calls and tests, and odd ones loops over rows."""
    if seed % 2:
        return RowWriter(seed, _ROW_PLACES[seed % len(_ROW_PLACES)]).case()
    return _Writer(seed).case(PLACES[seed % len(PLACES)])


def program(cases: Mapping[int, Case], *, in_braces: bool = True) -> str:
    """Of several cases, it runs the one whose key is the datum `which`.

    A lone case needs no braces, and its variables are then at the top of their block.
    """
    opening, closing = "{}" if in_braces else "  "

    def at(target: str, *places: str) -> str:
        guard = "if (which == {}) " if len(cases) > 1 else ""
        return "".join(
            f"{guard.format(key)}{opening}\nreal r = 0;\n{one.statements}\n"
            f"{target} += r;\n{closing}\n"
            for key, one in cases.items()
            if one.place in places
        )

    return (
        f"functions {{\n{''.join(one.functions for one in cases.values())}}}\n"
        f"data {{ {DECLARED} {'int which; ' * (len(cases) > 1)}}}\n"
        f"transformed data {{ real early = 0;\n{at('early', 'transformed data')}}}\n"
        "parameters { real a, b; }\n"
        "transformed parameters { real later = early;\n"
        f"{at('later', 'transformed parameters')}}}\n"
        f"model {{ target += later - square(a) - square(b);\n{at('target', 'model')}}}\n"
        "generated quantities { real result = later;\n"
        f"{at('result', 'generated quantities', 'random')}}}\n"
    )


class _Writer(Writer):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.functions: list[str] = []
        self.tests_parameters = self.uniform() < 0.5
        self.checks = self.uniform() < 0.5

    def case(self, place: str) -> Case:
        reals, vector = ["a", "b"], "[a, b, a * b]'"
        if place == "transformed data":
            reals, vector, self.checks = ["y[1]", "y[2]"], "y", False
        adds = place in ("model", "transformed parameters")
        scope = _Scope([*reals, "r"], ["y[1]", "y[3]"], ["n[1]", "n[2]", "n[3]"], ["y", "v"], ["r"])
        scope = replace(scope, kind=place, adds=adds, draws=place == "random")
        body = f"vector[3] v = {vector};\n{self.block(scope, 2)}\nr += {self.call(scope, 2)};"
        return Case(place, "".join(self.functions), body)

    def real(self, scope: _Scope, depth: int = 1) -> str:
        forms = ["name"] * 3 + ["element", "number"] + ["random"] * 2 * scope.draws
        form = self.pick(forms + ["sum", "product", "sin", "choice", "call", "call"] * depth)
        if form == "name":
            return self.pick(scope.reals + scope.fixed)
        if form == "element":
            return f"{self.pick(scope.vectors)}[{self.pick(scope.indices)}]"
        if form == "number":
            return self.number()
        if form == "random":
            return self.pick(["normal_rng(0, 1)", "uniform_rng(-1, 1)", "exponential_rng(2)"])
        if form == "call":
            return self.call(scope, depth - 1)
        first, second = self.real(scope, depth - 1), self.real(scope, depth - 1)
        if form == "choice":
            return f"({self.test(scope, 0)} ? {first} : {second})"
        return {
            "sum": f"({first} - {second})",
            "product": f"tanh({first} * {second})",
            "sin": f"sin({first} + 2 * {second})",
        }[form]

    def test(self, scope: _Scope, depth: int = 1) -> str:
        forms = ["index", "fixed"] + ["real"] * 3 * self.tests_parameters
        form = self.pick(forms + ["random"] * scope.draws + ["both"] * depth)
        if form == "index":
            return f"{self.pick(scope.indices)} {self.pick(['==', '>', '!='])} 2"
        if form == "random":
            return "bernoulli_rng(0.4)"
        if form == "both":
            return f"({self.test(scope, 0)} {self.pick(['&&', '||'])} {self.test(scope, 0)})"
        value = self.pick(scope.fixed) if form == "fixed" else self.real(scope, depth)
        return f"{value} {self.pick('<>')} {self.number()}7"

    def call(self, scope: _Scope, depth: int, kind: str = "real") -> str:
        """Of a new function."""
        if len(self.functions) >= 3 or self.count > 12:
            return self.real(scope, 0) if kind == "real" else ""
        adds = scope.adds and kind == "void"
        draws = scope.draws and self.uniform() < 0.5
        name = self.name("f") + "_lp" * adds + "_rng" * draws
        self.functions.append("")
        place = len(self.functions) - 1
        inner = _Scope(["x", "r"], ["d"], ["k"], ["v"], ["r"], kind, adds, draws)
        ending = self.ending(inner) if kind == "real" else ""
        ending = "target += sin(r + x);" if adds else ending
        body = f"real r = {self.number()} * x;\n{self.block(inner, 2)}\n{ending}"
        self.functions.pop(place)
        self.functions.append(f"{kind} {name}{_ARGUMENTS} {{\n{body}\n}}\n")
        vector = self.pick(scope.vectors)
        if scope.draws and self.uniform() < 0.5:
            vector = f"to_vector(normal_rng({vector}, 1))"
        fixed, index = self.pick(scope.fixed), self.pick(scope.indices)
        return f"{name}({self.real(scope, min(depth, 1))}, {fixed}, {index}, {vector})"

    def ending(self, scope: _Scope) -> str:
        """A return, or a chain of branches that each end in one."""
        if self.uniform() < 0.6:
            return f"return r + {self.real(scope)};"
        branches = [
            f"{{\n{self.block(scope, 0) if self.uniform() < 0.5 else ''}\n"
            f"return r + {self.real(scope, 0)};\n}}"
            for _ in range(self.pick([2, 2, 3, 4]))
        ]
        tested = [f"if ({self.test(scope, 0)}) {branch}" for branch in branches[1:]]
        return " else ".join([*tested, branches[0]])

    def block(self, scope: _Scope, depth: int) -> str:
        scope = replace(scope, reals=[*scope.reals], own=[*scope.own], vectors=[*scope.vectors])
        return "\n".join(self.statement(scope, depth) for _ in range(1 + int(3 * self.uniform())))

    def statement(self, scope: _Scope, depth: int) -> str:
        may_add = scope.adds and scope.kind != "transformed parameters"
        forms = ["assign", "assign", "declare", "vector", "flag", "sized"]
        forms += ["if", "if", "for", "while", "each"] * min(depth, 1) + ["for", "while"] * (
            depth > 1
        )
        forms += ["exit"] * 2 * scope.in_loop + ["return"] * 3 * (scope.kind in ("real", "void"))
        forms += ["check"] * self.checks + ["void"] * (self.checks or scope.adds)
        form = self.pick(forms + ["add"] * 2 * may_add)
        if form == "assign":
            return f"{self.pick(scope.own)} {self.pick(['=', '+=', '+='])} {self.real(scope)};"
        if form == "declare":
            name, value = self.name("u"), self.real(scope)
            scope.reals.append(name)
            scope.own.append(name)
            return self.pick([f"real {name} = {value};", f"real {name};\n{name} = {value};"])
        if form == "sized":
            return self.sized(scope)
        if form == "each":
            return self.each(scope, depth)
        if form == "vector":
            return self.vector(scope)
        if form == "flag":
            return self.flag(scope)
        if form == "if":
            text = f"if ({self.test(scope)}) {{\n{self.block(scope, depth - 1)}\n}}"
            other = f" else {{\n{self.block(scope, depth - 1)}\n}}" if self.uniform() < 0.5 else ""
            return text + other
        if form in ("for", "while"):
            return self.loop(form, scope, depth)
        if form == "exit":
            return f"if ({self.test(scope)}) {self.pick(['break', 'continue'])};"
        if form == "return":
            value = f" r - {self.real(scope)}" if scope.kind == "real" else ""
            return f"if ({self.test(scope)}) return{value};"
        if form == "void":
            return f"{self.call(scope, 1, 'void')};"
        return self.check(scope) if form == "check" else self.addition(scope)

    def loop(self, form: str, scope: _Scope, depth: int) -> str:
        counter, last = self.name("i"), self.pick(["3", *scope.indices])
        inner = replace(scope, indices=[*scope.indices, counter, counter], in_loop=True)
        body = f"{self.block(inner, depth - 1)}\nr += 0.1 * {counter};"
        if form == "for":
            return f"for ({counter} in {self.pick('112')}:{last}) {{\n{body}\n}}"
        test = f"{counter} < {last}"
        if self.uniform() < 0.5:
            below = self.name("below")
            self.functions.append(f"int {below}(int i, int k) {{ return i < k; }}\n")
            test = f"{below}({counter}, {last})"
        return f"int {counter} = 0;\nwhile ({test}) {{\n{counter} += 1;\n{body}\n}}"

    def each(self, scope: _Scope, depth: int) -> str:
        """A loop over the elements of a vector, or over an array of vectors."""
        name, vector = self.name("e"), self.pick(scope.vectors)
        if self.uniform() < 0.5:
            over, inner = vector, replace(scope, reals=[*scope.reals, name, name])
        else:
            over = f"{{{vector}, {self.pick(scope.vectors)}}}"
            inner = replace(scope, vectors=[*scope.vectors, name, name])
        return (
            f"for ({name} in {over}) {{\n{self.block(replace(inner, in_loop=True), depth - 1)}\n}}"
        )

    def sized(self, scope: _Scope) -> str:
        """A local vector whose size is computed from the data."""
        name, source = self.name("s"), self.pick(scope.vectors)
        size = self.pick([f"rows({source}) - 1", scope.indices[0], f"4 - {scope.indices[0]}"])
        value = f"{source}[1:({size})] * {self.real(scope, 0)}"
        start = self.pick([f" = {value}", f";\n{name} = {value}"])
        return f"vector[{size}] {name}{start};\nr += tanh(sum({name}));"

    def vector(self, scope: _Scope) -> str:
        """A copy that is then changed, in a loop that a compiler may try to vectorise."""
        name, at, source = self.name("w"), self.name("i"), self.pick(scope.vectors)
        element = self.pick([f"{source}[{at}]", f"{name}[{at}]", f"{name}[4 - {at}]", f"{name}[1]"])
        change = f"{name}[{at}] = 0.5 * {element} + {self.real(scope)};"
        scope.vectors.append(name)
        return (
            f"vector[3] {name} = {source};\nfor ({at} in 1:{self.pick(['3', *scope.indices])}) "
            f"{change}\nr += {name}[1] - {name}[2] + 0.5 * {source}[1];"
        )

    def flag(self, scope: _Scope) -> str:
        """A value that is known, then perhaps changed, and then decides something."""
        name, test = self.name("g"), self.test(scope)
        declared, element = self.pick(
            [
                (f"real {name} = 1;", name),
                (f"int {name} = 1;", name),
                (f"vector[2] {name} = [1, 1]';", f"{name}[2]"),
                (f"array[2] int {name} = {{1, 1}};", f"{name}[1]"),
            ]
        )
        uses = [f"if ({element} > 1) r += 0.5;", f"r += {element} > 1 ? 0.5 : 0.2;"]
        uses += [f"r += v[{element}];"] * ("int" in declared)
        return f"{declared}\nif ({test}) {element} = 2;\n{self.pick(uses)}"

    def check(self, scope: _Scope) -> str:
        name, value = self.name("unused"), f"0.7 * {self.real(scope, 0)}"
        return self.pick(
            [
                f"real {name} = log1m({value});",
                f"real {name} = normal_lpdf(0 | 0, 1 + {value});",
                f"real {name} = log1m({value});\n{name} = r;\nr += {name};",
                f"vector[2] {name};\n{name}[1] = bernoulli_lpmf(1 | square({value}));",
                f'if ({value} > 0.9) reject("too large");',
            ]
        )

    def addition(self, scope: _Scope) -> str:
        at, value = self.name("i"), self.real(scope)
        parameter = scope.reals[0] if scope.kind == "model" else "r"
        return self.pick(
            [
                f"target += sin({value});",
                f"target += normal_lpdf({value} | {parameter}, 2);",
                f"for ({at} in 2:{self.pick(scope.indices)}) "
                f"target += normal_lpdf({self.pick(scope.vectors)}[{at}] | {value}, 2);",
                f"{parameter} ~ normal({value}, 2);",
            ]
        )
