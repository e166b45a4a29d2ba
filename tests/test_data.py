import contextlib
import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import LINEAR, loaded

from aestan import InputError
from aestan.common import limits
from aestan.engines.payload import Payload, fingerprint
from aestan.inputs.json_data import parse_json
from aestan.inputs.rdump import parse_rdump

X = [[1, 2, 3], [4, 5, 6]]
GOOD = {"N": 2, "D": 3, "X": X, "y": [7, 8]}
TEXT = json.dumps(GOOD | {"who": "Zoë: pilot"}, indent=1, ensure_ascii=False)
DUMP = """# Zoë
"N" <-
2L; `D` = 3
X <- structure(c(1, 4, 2,
5, 3, 6), dim = 2:3)
y <- c(a = 7, b = 8e0)
"""


def npz(**values):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **values)
    return buffer.getvalue()


def read(write, data, model=LINEAR):
    source = write(data, "data.txt") if isinstance(data, str | bytes) else data
    return loaded(write(model), source)[0].data


def declaring(declarations):
    return f"data {{ {declarations} }} parameters {{ real a; }} model {{ a ~ std_normal(); }}"


@pytest.mark.parametrize("text", [TEXT, DUMP], ids=["json", "dump"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_read_however_it_was_saved(write, text, newline, encoding):
    data = read(write, text.replace("\n", newline).encode(encoding))
    assert {name: value.tolist() for name, value in data.items()} == GOOD


@pytest.mark.parametrize(
    "data",
    [
        npz(**GOOD, extra=np.array([{}], dtype=object)),
        GOOD | {"N": 2.0, "D": np.int8(3), "X": np.asfortranarray(X), "y": (7, 8)},
        GOOD | {"X": pd.DataFrame(X), "y": pd.Series([7, 8], index=[5, 1], dtype="Int64")},
        GOOD | {"y": pd.DataFrame({"y": [7, 8]}), "N": [2]},
        xr.Dataset({"N": 2, "D": 3, "X": (("n", "d"), X), "y": ("n", [7, 8])}),
        DUMP + 'note <- list(a = "x", b = NULL)\nf <- structure(1:2, levels = c("a", "b"))\n',
    ],
    ids=["npz", "numpy", "pandas", "column", "xarray", "unused R values"],
)
def test_other_sources(write, data):
    assert {name: value.tolist() for name, value in read(write, data).items()} == GOOD


@pytest.mark.parametrize(
    "text", ['{"v": [%s]}', "v <- c(NaN, nan, NAN, Inf, +inf, Infinity, 1e999, -Inf, -INF, -inf)"]
)
def test_every_spelling_of_nan_and_infinity_reaches_stan(write, text):
    spellings = 'NaN, "NaN", nan, Inf, "+inf", Infinity, 1e999, -Inf, "-Infinity", "-inf"'
    model = """data { vector[10] v; } parameters { real a; }
    generated quantities { vector[10] w = v; if (a > 1) reject("so that the bridge reads it"); }"""
    problem, _ = loaded(write(model), write(text.replace("%s", spellings), "data"))
    values = problem.model.outputs(np.array([[0.0], [2.0]]), 0)[1][0, 1:]
    np.testing.assert_array_equal(values, [np.nan] * 3 + [np.inf] * 4 + [-np.inf] * 3)


def test_short_forms_and_computed_sizes(write):
    model = declaring(
        "int K; vector[K] one; matrix[0, 3] none; array[K - 1] int gone; array[2] int n; "
        "matrix[sum(n), size(n)] m;"
    )
    data = read(write, {"K": 1, "one": 5, "none": [], "n": [1, 2], "m": np.ones((3, 2))}, model)
    assert [data[name].shape for name in ("one", "none", "gone")] == [(1,), (0, 3), (0,)]
    with pytest.raises(InputError, match="transposed"):
        read(write, data | {"m": np.ones((2, 3))}, model)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (json.dumps(GOOD | {"X": np.transpose(X).tolist()}), r"X has shape \[3, 2\].*transposed"),
        (json.dumps(GOOD | {"X": np.ravel(X).tolist()}), r"X has shape \[6\]"),
        (json.dumps(GOOD | {"X": [[1, 2, 3], [4]]}), "X has rows of different lengths"),
        (json.dumps(GOOD | {"N": 2.5}), "N is 2.5, but is declared as int"),
        (json.dumps(GOOD | {"N": 2**31}), "N is .* int"),
        (json.dumps(GOOD | {"N": -2}), "negative size"),
        (json.dumps(GOOD | {"y": [7, None]}), r"y has a missing value at \[2\]"),
        (json.dumps(GOOD | {"y": [7, "8,5"]}), "y holds '8,5'"),
        (json.dumps({"N": 2, "D": 3, "X": X, "Y": [7, 8]}), "lacks y.*Rename 'Y'"),
        ('{"N": 2, "N": 3}', "N twice"),
        ('{\n"N": 2,\n}', "line [23]"),
        ("[1, 2]", "one JSON object"),
        ('{"N": ' + "[" * 100_000, "nested"),
        (DUMP.replace("a = 7", "NA"), "y has a missing value"),
        (DUMP.replace("2L", 'system("ls")'), "line 3.*would need R"),
        (DUMP.replace("2L", "1 + 1"), "end of the line"),
        (DUMP + "z <- 1:1e12", "limit"),
        (DUMP + "N <- 3", "twice"),
        ("N,D\n2,3\n", "line 1"),
        (b"\x1f\x8b\x08", "compressed"),
        (npz(**GOOD)[:-30], "damaged"),
        (npz(**GOOD | {"y": np.array([7, {}], dtype=object)}), "y is a pickled"),
    ],
    ids=lambda value: "" if len(value) > 40 or isinstance(value, bytes) else None,
)
def test_bad_files_are_refused_by_name_and_cause(write, data, words):
    with pytest.raises(InputError, match=rf"(?s)data\.txt.*{words}"):
        read(write, data)


@pytest.mark.parametrize(
    "gappy", [np.ma.array([7, 8], mask=[0, 1]), pd.Series([7, None], dtype="Float64")]
)
def test_gaps_in_python_values_are_not_taken_for_numbers(write, gappy):
    with pytest.raises(InputError, match="y has a missing value"):
        read(write, GOOD | {"y": gappy})


def test_a_nan_that_spoils_the_density_is_pointed_out(write):
    with pytest.raises(InputError, match="NaN or infinity in y"):
        read(write, GOOD | {"y": [7, np.nan]})


@pytest.mark.parametrize(
    ("declared", "good", "bad", "words"),
    [
        ("int<upper=1> v", 1, 2, "v is 2, .* upper bound of 1 "),
        ("array[3] int<lower=1, upper=K> v", [1, 2, 2], [1, 3, 4], r"v\[2\] is 3,.*K = 2.* all, 2"),
        ("matrix<lower=-1>[1, 2] v", [[0, -1]], [[0, -1.0000001]], r"v\[1, 2\] is -1\.0000001,"),
        ("vector<lower=low>[2] v", [0, 5], [3, 3], r"v\[2\] is 3, .* low = 5"),
        ("vector<upper=2 * low>[2] v", [0, 10], [0, 11], r"v\[2\] is 11, .* = 10"),
        ("array[1] vector<upper=pi()>[1] v", [[np.pi]], [[3.2]], r"v\[1, 1\] is 3\.2"),
        ("real<lower=K / 3> v", 0, -0.5, r"v is -0\.5, .* K / 3 = 0 "),
        ("vector<lower=0>[2] v", [0, np.inf], [0, np.nan], r"v\[2\] is nan"),
    ],
)
def test_a_broken_bound_is_reported_with_its_element(write, declared, good, bad, words):
    model, others = declaring(f"int K; vector[2] low; {declared};"), {"K": 2, "low": [0, 5]}
    assert read(write, others | {"v": good}, model)["v"].tolist() == good
    with pytest.raises(InputError, match=rf"data\.txt: {words}"):
        read(write, json.dumps(others | {"v": bad}), model)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (pd.Series(["7", "8"]), r"holds '7' at \[1\]"),
        (pd.Series(["7", "8"], dtype="category"), "holds '7'"),
        (pd.Categorical([7, None]), r"has a missing value at \[2\]"),
        (pd.DataFrame({"y": pd.Categorical([None, 8.0])}), r"has a missing value at \[1, 1\]"),
        (pd.Series([None, None], dtype="str"), "has a missing value"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), "holds values of type datetime"),
        (pd.Series(pd.to_datetime([1, 2], utc=True)), "holds Timestamp"),
        (np.array([7.0, np.timedelta64(8, "ns")], dtype=object), "holds .*timedelta"),
        (pd.cut([7, 8], 2), "holds Interval"),
    ],
)
def test_text_dates_and_categories_are_not_taken_for_numbers(write, value, words):
    with pytest.raises(InputError, match=f"y {words}"):
        read(write, GOOD | {"y": value})


def test_a_categorical_of_numbers_gives_its_values_and_not_its_codes(write):
    frame = pd.DataFrame(X).astype({0: "category", 1: "Int8"})
    data = read(write, GOOD | {"X": frame, "y": pd.Categorical([7, 8], categories=[8, 7])})
    assert (data["X"].tolist(), data["y"].tolist()) == (X, [7, 8])


@pytest.mark.parametrize(
    ("encoding", "words"), [("cp932", ("表", "能")), ("gbk", ("体", "重")), ("cp1252", ("é", "à"))]
)
@pytest.mark.parametrize("form", ['{{"{0}": "{1}", "{1}": 1, "k": 3}}', '"{0}" <- "{1}"; k <- 3'])
def test_an_older_code_page_changes_no_value(write, encoding, words, form):
    remarks = 'if (a > 99) reject("{} ", a); /* {} */ a ~'.format(*words)
    model = declaring("int k;").replace("a ~", remarks)
    assert read(write, form.format(*words).encode(encoding), model.encode(encoding)) == {"k": 3}


def test_a_file_past_the_limit_is_refused_unread(write):
    path = write("", "data.json")
    with path.open("wb") as file:
        file.truncate(limits.DATA_BYTES + 1)
    with pytest.raises(InputError, match="over the limit"):
        loaded(write(LINEAR), path)


ARRAYS = arrays.arrays(float, arrays.array_shapes(min_dims=1, max_dims=3, max_side=4))


@given(ARRAYS)
def test_r_dump_round_trip(array):
    words = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}
    values = ", ".join(words.get(repr(v), repr(v)) for v in array.ravel("F").tolist())
    text = f"x <- structure(c({values}), .Dim = c({', '.join(f'{n}L' for n in array.shape)}))"
    np.testing.assert_array_equal(parse_rdump(text, "f")["x"], array)


@given(ARRAYS)
def test_engines_get_every_bit(array):
    again = np.array(json.loads(Payload("").plus({"x": array.T}).json())["x"]).T
    np.testing.assert_array_equal(again, array)
    assert fingerprint({"x": again}) == fingerprint({"x": array})


PIECES = (
    "x <- = c( structure( list( integer( ) , : .Dim dim 1 2L -3 1e15 .5 "
    "NA Inf NULL \" ' ` # ; { } [ ]"
)


@given(st.lists(st.sampled_from([*PIECES.split(), "\n", " "]) | st.text(max_size=2), max_size=25))
@pytest.mark.parametrize(("parse", "opening"), [(parse_rdump, "x <- "), (parse_json, '{"x": ')])
def test_any_text_parses_or_is_refused(parse, opening, pieces):
    with contextlib.suppress(InputError):
        assert "x" in parse(opening + "".join(pieces), "f")
