"""Random loops over rows of data, which the embedded engine turns into vector operations.

They have what its optimiser acts on: containers that are filled and then partly overwritten,
expressions that are the same in every row or that recur, and several assignments in one loop.
"""

from dataclasses import dataclass

from benchmarks.conformance.chance import LENGTHS, Case, Writer


@dataclass(frozen=True)
class _Container:
    name: str
    kind: str

    def at(self, row: str) -> str:
        return f"{self.name}[{row}, 2]" if self.kind == "matrix" else f"{self.name}[{row}]"

    @property
    def as_vector(self) -> str:
        forms = {"vector": "{}", "row_vector": "{}'", "array": "to_vector({})"}
        return forms.get(self.kind, "col({}, 2)").format(self.name)


class RowWriter(Writer):
    def __init__(self, seed: int, place: str) -> None:
        super().__init__(seed)
        self.place = place
        self.reals = ("y[1]", "y[2]") if place == "transformed data" else ("a", "b")
        self.rows = f"lengths[{self.pick(range(1, len(LENGTHS) + 1))}]"
        self.tests_parameters = self.uniform() < 0.25
        self.containers: list[_Container] = []

    def case(self) -> Case:
        first, second = self.reals
        lines = [f"vector[3] v = [{first}, {second}, {first} * {second}]';"]
        lines += [f"vector[2] beta = [{second}, {first}]';", "real level = 0.1;"]
        lines += [self.filled() for _ in range(self.pick([1, 2, 2, 3, 4]))]
        for _ in range(self.pick([1, 1, 2, 3])):
            lines.append(self.loop())
            if self.uniform() < 0.3:
                lines.append(self.overwritten())
        lines += [self.used(container) for container in self.containers]
        return Case(self.place, "", "\n".join([*lines, "r += level;"]))

    def invariant(self) -> str:
        one, other = self.pick(self.reals), self.pick(self.reals)
        return self.pick([one, f"2 * {one}", f"sin({one})", f"{one} * {other}", self.number()])

    def filled(self) -> str:
        kind = self.pick(["vector"] * 4 + ["row_vector", "array", "matrix"])
        name, rows = self.name("c"), self.rows
        value = self.pick(["0.0", "0.0", "1.0", self.invariant()])
        self.containers.append(_Container(name, kind))
        if kind == "array":
            return f"array[{rows}] real {name} = rep_array({value}, {rows});"
        if kind == "matrix":
            return f"matrix[{rows}, 2] {name} = rep_matrix({value}, {rows}, 2);"
        starts = [f" = rep_{kind}({value}, {rows})"] * 3
        if kind == "vector":
            starts += [f" = xs[1:{rows}]", f" = X[1:{rows}] * beta"]
            starts += [f";\nfor (i in 1:{rows}) {name}[i] = {self.pick([value, 'xs[i]'])}"]
        return f"{kind}[{rows}] {name}{self.pick(starts)};"

    def overwritten(self) -> str:
        container, value = self.pick(self.containers), self.invariant()
        if container.kind == "vector" and self.uniform() < 0.5:
            return f"{container.name}[2:4] = v * ({value});"
        return f"{container.at(self.pick(['1', '3', self.rows]))} = {value};"

    def loop(self) -> str:
        first = self.pick(["1", "1", "2"])
        last = self.pick([self.rows] * 4 + [f"({self.rows} - 1)", f"({self.rows} %/% 2)"])
        rows = ["i"] * 6 + [f"{self.rows} + 1 - i", "group[i]", "2"] + ["i - 1"] * (first == "2")
        recurring: list[str] = []
        body = [self.statement(rows, recurring) for _ in range(self.pick([1, 2, 2, 3, 4]))]
        return f"for (i in {first}:{last}) {{\n" + "\n".join(body) + "\n}"

    def term(self, rows: list[str]) -> str:
        """An earlier value enters only through a contraction, so rounding errors cannot grow."""
        earlier = self.pick(self.containers).at(self.pick(rows))
        forms = [self.invariant()] * 3 + ["xs[i]", "X[i] * beta", "v[group[i]]"]
        forms += [f"xs[i] * {self.pick(self.reals)}", f"0.3 * tanh({earlier})", "0.3 * tanh(level)"]
        return self.pick(forms)

    def value(self, rows: list[str], recurring: list[str]) -> str:
        if recurring and self.uniform() < 0.3:
            return self.pick(recurring)
        one, other = self.term(rows), self.term(rows)
        recurring.append(self.pick([one, one, f"{one} + {other}", f"inv_logit({one} - {other})"]))
        return recurring[-1]

    def statement(self, rows: list[str], recurring: list[str], depth: int = 1) -> str:
        forms = ["assign"] * 6 + ["level", "sum"] + ["local", "branch", "branch", "inner"] * depth
        form = self.pick(forms + ["density"] * 2 * (self.place == "model"))
        element = self.pick(self.containers).at(self.pick(rows))
        if form == "branch":
            tests = ["coin[i] == 1", "group[i] == 2", "i > 2", "xs[i] > 0"]
            test = self.pick(tests + [f"xs[i] < 0.5 * {self.reals[0]}"] * 4 * self.tests_parameters)
            text = f"if ({test}) {self.statement(rows, recurring, 0)}"
            if self.uniform() < 0.5:
                text += f" else {self.statement(rows, recurring, 0)}"
            return text
        value = self.value(rows, recurring)
        if form == "assign":
            return f"{element} {self.pick(['=', '=', '=', '+=', '-='])} {value};"
        if form == "level":
            return f"level = 0.5 * level + 0.5 * ({value});"
        if form == "sum":
            return f"r += 0.1 * ({self.pick([value, element])});"
        if form == "local":
            name = self.name("u")
            recurring += [name] * 2
            return f"real {name} = {value};\n{element} = {name};"
        if form == "inner":
            return f"for (j in 1:2) {element} += 0.2 * X[i, j] * beta[j];"
        return self.pick(
            [
                f"xs[i] ~ normal({value}, 2);",
                f"target += normal_lpdf({element} | {value}, 3);",
                f"coin[i] ~ bernoulli_logit({value});",
                f"count[i] ~ poisson_log(tanh({element}));",
            ]
        )

    def used(self, container: _Container) -> str:
        data, rows = f"xs[1:{self.rows}]", self.rows
        both = f"{container.as_vector} + {self.pick(self.containers).as_vector}"
        forms = [
            f"r += 0.1 * dot_product({container.as_vector}, {data});",
            f"r += 0.1 * dot_product(tanh({both}), {data});",
            f"r += 0.1 * sum({container.name}) + {container.at('2')};",
            f"for (i in 1:{rows}) r += 0.1 * xs[i] * {container.at('i')};",
        ]
        if self.place == "model":
            forms += [f"{data} ~ normal({both}, 2);"]
            forms += [f"count[1:{rows}] ~ poisson_log(tanh({both}));"]
        return self.pick(forms)
