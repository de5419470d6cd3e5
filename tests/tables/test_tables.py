import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_samples import problem, seeded

import fracpde as fp

CLEAN = "time,c\n0,1.5\n0.5,-2.25\n2,1e-3\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, column=None):
        path = tmp_path / "débit mesuré.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fp.read_table(path, column)

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "code page": ("# débit, µg/l\n" + CLEAN).encode("cp1252"),
    "semicolons": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Tracer test 3, May 2024\n\n" + CLEAN,
    "padded title": "Tracer test;\n;\n" + SEMICOLONS,
    "units": CLEAN.replace("c\n", "c\ns,mg/l\n"),
    "no headings": CLEAN.partition("\n")[2],
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.split()),
    "spaces": CLEAN.replace(",", "   "),
    "quotes": 'time,c\n"0","1,5"\n"0,5","-2,25"\n"2","1e-3"\n',
    "Unicode minus": CLEAN.replace("-", "−"),
    "comments": "# " + CLEAN.replace("1.5\n", "1.5 # start\n# pump off\n"),
    "index": ",time,c\n0,0,1.5\n1,0.5,-2.25\n2,2,1e-3\n",
    "times last": "c,Time (s)\n1.5,0\n-2.25,0.5\n1e-3,2\n",
    "times last, with units": "c,time\nmg/l,s\n1.5,0\n-2.25,0.5\n1e-3,2\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(read, form):
    table = read(SAVED[form])
    assert (table.times.tolist(), table.values.tolist()) == ([0, 0.5, 2], [1.5, -2.25, 1e-3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "fewer than two rows"),
        ("t,a,b\n0,1,2\n1,1,2", "several columns of values: a, b"),
        ("t,c\n0,1,5\n1,2,5", "line 2 has 3 cells under 2 headings"),
        ("t;c\n0;1.250\n1;2", "decimals or for thousands"),
        ("t;c\n0;1,5\n1;2.5", "one decimal mark"),
        ("t,c\n0,1\n1,\n2,3", "line 3 has a gap"),
        ("t,c\n0,1\n1,NaN\n2,3", "line 3: 'NaN'"),
        ("t,c\n0,NaN\n1,1\n2,3", "line 2: 'NaN'"),
        ("t,c\nNaN,1\n1,1\n2,3", "line 2: 'NaN'"),
        ("t,c\n0,1\n#REF!,1\n2,3", "line 3: '#REF!'"),
        ("t,c\n2024-05-01,1\n2024-05-02,3", "dates"),
        ("t,c\n0,1\n2,1\n1,3", "line 4: the time 1 follows 2"),
        ("t,c\n0,1\n0,2\n0,3", "three times"),
        ("day,t\n0,0\n1,20", 'may be in "day" or in "t"'),
        (b"PK\x03\x04 a workbook", "no plain text"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(read, content, message):
    with pytest.raises(fp.InputError, match=rf"mesuré\.csv: .*{re.escape(message)}"):
        read(content)


def test_columns_go_by_heading_or_position(read):
    content = "day,t,Flow Rate\n0,1,2\n1,3,4"
    assert [read(content, column)(1) for column in ("t", 2)] == [3, 3]
    content = content.replace("day", "time")
    assert [read(content, column)(1) for column in ("flow rate", 3)] == [4, 4]
    with pytest.raises(fp.InputError, match='Did you mean "Flow Rate"'):
        read(content, "flow rat")


def test_rows_are_joined_by_lines_and_a_repeated_time_is_a_jump(read):
    table = read("0,0\n1,2\n1,5\n3,1")
    assert table([0.25, 1, 2]).tolist() == [0.5, 5, 3]
    assert problem(source=table).models["u"].source[0].entries[0].breakpoints == (0, 1, 3)


def test_a_table_is_never_extrapolated(read):
    with pytest.raises(fp.InputError, match="no value at t = 3"):
        read(CLEAN)(3)
    with pytest.raises(fp.InputError, match=r"fields\.u\.source: .* from t = 0 to 3"):
        fp.solve(problem(source=read(CLEAN)), end=3, step=1)
    with pytest.raises(fp.InputError, match=r"fields\.u\.initial: a dependence on the time"):
        problem(initial=read(CLEAN))


def test_a_table_drives_a_run_like_the_expression_that_it_samples(read):
    runs = [
        fp.solve(problem(boundary={"left": fp.Dirichlet(inlet)}), end=2, step=0.1)["u"]
        for inlet in (read("0,0\n1,1\n2,1"), "min(t, 1)")
    ]
    np.testing.assert_allclose(*runs, atol=1e-13)


@seeded(60)
@given(
    values=st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|,"]),
    top=st.sampled_from(["", "t{}c\n", "Run 7\n\nZeit{}Wärme\n", "# note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_dialect_gives_back_the_numbers(read, values, marks, top, encoding, newline):
    separator, decimal = marks
    rows = [separator.join(repr(x).replace(".", decimal) for x in (k / 2, v)) for k, v in enumerate(values)]
    table = read((top.format(separator) + newline.join(rows)).encode(encoding))
    assert table.values.tolist() == values
    assert table.times.tolist() == [k / 2 for k in range(len(values))]


PIECES = [*'0123,,;;\t .\n\n\n-e"#t\0²', "time", "sep=", "1e999", "0,1\n", "1,2\n", "1;2;3\n"]


@seeded(120)
@given(
    st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
    st.sampled_from([None, None, "t", "", 1, 2, 9, 0.5]),
)
def test_any_file_gives_a_sound_table_or_a_refusal(read, content, column):
    with suppress(fp.InputError):
        table = read(content, column)
        assert len(table.times) == len(table.values) > 1
        assert np.isfinite([table.times, table.values]).all()
        assert (table.times[1:] >= table.times[:-1]).all()


@pytest.mark.parametrize(
    "rows, is_missed",
    [
        ("0,0 0.51,0 0.52,100 0.53,0 1,0", True),
        ("0,0 0.49,0 0.5,100 0.51,0 1,0", True),
        ("0,0 0.51,0 0.51,50 0.53,50 0.53,0 1,0", False),
        ("-1,0 0.13,0 0.52,2.5 0.93,0 2,0", False),
        ("0,0 1,0", False),
    ],
)
def test_a_fixed_step_delivers_the_integral_of_a_table_or_warns(read, recwarn, rows, is_missed):
    table = read(rows.replace(" ", "\n"))
    field = fp.Field(order=1, diffusivity=1, source=table)
    solution = fp.solve(fp.Problem(fp.interval(1, 2), {"u": field}), end=1, step=0.1)
    expected = pytest.approx(np.trapezoid(table.values, table.times), rel=0.1)
    assert (solution.series["u:total"][-1] != expected) == is_missed
    assert ["between the steps" in text for text in solution.warnings] == [True] * is_missed
