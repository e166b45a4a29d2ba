"""Predicted core-seconds of a gradient and of a load, from what stanli reports of a program.

The constants are in nanoseconds. `benchmarks/prices.py` holds the predictions against a clock.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache

NANOSECOND = 1e-9
PER_ENTRY = 0.25  # of a matrix in a product

_SOLVER, _COPYING = r"^(ODE|DAE|ALGEBRA|QUADRATURE)", r"^(SET_|CONCAT|SLICE|INDEX)"

# The first pattern to match an operation's name gives its price per call, element and element^1.5.
_KINDS = (
    (_SOLVER, 60_000, 2000, 0),  # no size tells a solver's steps
    (r"TRI_LOW$", 270, 1, 0),
    (r"^(MULTI_|MDIVIDE|CHOLESKY|INVERSE|EIGEN|MATRIX_EXP|LOG_DET|LKJ)|WISHART", 270, 10, 0.16),
    (r"^(MATVEC|GEMM|CROSSPROD|QUAD_FORM|MULT_LOWER)", 80, PER_ENTRY, 0),
    (r"CDF$|^WIENER|BESSEL|^GAMMA_[PQ]|^OWENS", 500, 65, 0),
    (r"BINOMIAL|BETA|GAMMA|^(STUDENT|ORDERED|SKEW|EXP_MOD|VON_MISES|DIRICHLET)", 35, 35, 0),
    (r"^(STD_)?NORMAL_", 35, 2.2, 0),
    (r"LP[DM]F$|LOG|EXP|POW|LSE|SOFTMAX|CATEG|PHI|ERF|SIN|COS|TAN|GP_COV|CONSTRAIN", 12, 8, 0),
    (_COPYING, 3, 0.5, 0),
    (r"", 7, 1.5, 0),
)
_PER_GRADIENT = 500
_PER_DATUM = 10  # through a few operations, where they are not known
_CACHED_OPERATIONS, _PER_CACHE_MISS = 5000, 45  # a longer list of operations outgrows the cache
_PER_SCALAR = 4.5  # a sum, product or element, which stanli runs without that list
_PER_FUSED, _PER_MAPPED = 10, 1.5  # an instruction of scalar code, run once or over many rows
_PER_REPLAYED, _PER_RECORDED = 13, 300  # an instruction of a loop that is not unrolled
_PER_COMPILED = 4  # the same in CmdStan
# CmdStan's price over stanli's. Its autodiff is slower on vectors, but it copies less.
_COMPILED_ARITHMETIC, _COMPILED_OTHER = 1.7, 0.5
_PER_PROGRAM_BYTE, _PER_DATA_BYTE, _PER_REPORT_BYTE = 600, 5, 25  # of a load
_PER_LOAD = 2e7  # for the Stan of a few layers

_OPERATION = re.compile(
    rb'"OP_(\w+)","variant":\d+,"value_engine":"bound_graph_kernel","derivative":"\w+",'
    rb'"output_elements":(\d+),"logical_shape":null,"input_elements":\[([\d,]*)'
)
_FUSED = re.compile(rb'"instructions":(\d+)')
_MAPPED = re.compile(rb"region_map selected \(\w*\): iterations=(\d+) prologue=\d+ body=(\d+)")
_LOOP = re.compile(rb"replay: replay=(\d) instructions=(\d+)")


@dataclass(frozen=True)
class Prices:
    """Predicted seconds. `dispatch` and `recording` are parts of a gradient on stanli."""

    gradient: float
    compiled: float  # a gradient on CmdStan
    load: float = 0.0
    dispatch: float = 0.0  # of the operations of long unrolled loops
    recording: float = 0.0  # of kept loops, which stanli does anew whenever a branch in one flips


def of_graph(report: bytes) -> Prices:
    """Add up the operations in an execution report. It does not count the turns of kept loops."""
    arithmetic = _PER_GRADIENT + _PER_FUSED * sum(map(float, _FUSED.findall(report)))
    arithmetic += _PER_MAPPED * sum(int(n) * int(body) for n, body in _MAPPED.findall(report))
    scalars = listed = other = 0.0
    for (raw_name, output, raw_inputs), count in Counter(_OPERATION.findall(report)).items():
        name, inputs = raw_name.decode(), [int(size) for size in raw_inputs.split(b",") if size]
        if int(output) == 1 and name in ("INDEX", "ADD", "SUB", "MUL", "NEG"):
            scalars += count * _PER_SCALAR
            continue
        listed += count
        if re.match(f"{_SOLVER}|{_COPYING}", name):
            other += count * _operation(name, int(output), inputs)
        else:
            arithmetic += count * _operation(name, int(output), inputs)
    dispatch = _PER_CACHE_MISS * max(listed - _CACHED_OPERATIONS, 0)
    return Prices(
        NANOSECOND * (scalars + arithmetic + other + dispatch),
        NANOSECOND * (scalars + _COMPILED_ARITHMETIC * arithmetic + _COMPILED_OTHER * other),
        dispatch=NANOSECOND * dispatch,
    )


def with_loops(graph: Prices, diagnostics: bytes, gradients: int) -> Prices:
    """Add the kept loops that ran in so many gradients."""
    found = _LOOP.findall(diagnostics)
    recorded, replayed = (
        NANOSECOND * sum(int(count) for flag, count in found if flag == wanted) / gradients
        for wanted in (b"0", b"1")
    )
    return replace(
        graph,
        gradient=graph.gradient + _PER_REPLAYED * replayed + _PER_RECORDED * recorded,
        compiled=graph.compiled + _PER_COMPILED * (replayed + recorded),
        recording=_PER_RECORDED * recorded,
    )


def load_price(program: int, data: int, report: int) -> float:
    """Predict a load from the bytes of stanc's output, of the data and of the execution report."""
    reading = _PER_PROGRAM_BYTE * program + _PER_DATA_BYTE * data
    return NANOSECOND * (_PER_LOAD + reading + _PER_REPORT_BYTE * report)


def from_data(size: int) -> float:
    """Guess a gradient's price, for a program that stanli cannot run."""
    return NANOSECOND * (_PER_GRADIENT + _PER_DATUM * size)


def _operation(name: str, output: int, inputs: list[int]) -> float:
    per_call, per_element, per_cube = _kind(name)
    elements, products = float(max([output, *inputs])), 0
    if name.endswith("INPLACE"):
        elements = inputs[-1]
    elif name.startswith(("INDEX", "SLICE", "GATHER", "LOOP", "ISLAND", "REGION")):
        elements = output
    elif name.endswith(("GEMM", "TRI_LOW")):  # the sizes are mk, kn and mn
        elements = math.sqrt(output * math.prod(inputs))
    elif "_GLM_" in name:  # only a real outcome is among the inputs
        products, _, coefficients, *_ = inputs[name.endswith("LPDF") :]
        elements = products / max(coefficients, 1)
    return per_call + per_element * elements + per_cube * elements**1.5 + PER_ENTRY * products


@cache
def _kind(name: str) -> tuple[float, float, float]:
    return next(kind[1:] for kind in _KINDS if re.search(kind[0], name))
