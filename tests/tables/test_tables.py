import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_samples import problem, seeded
from runs import CASE, write_case

import fracpde as fp
from fracpde.tables.readings import read_readings
from fracpde.tables.source import Source

CLEAN = "time,c\n0,1.5\n0.5,-2.25\n2,1e-3\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, **calendar):
        path = tmp_path / "débit mesuré.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fp.read_table(path, column, **calendar)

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
    "remarks": "time,c,remark\n0,1.5,start\n0.5,-2.25\n2,1e-3,pump 2 off, valve shut\n",
    "remarks without a heading": CLEAN.replace("1.5", "1.5,start"),
    "a remark of two lines": 'time,c,remark\n0,1.5,"a ""b""\n3,4"\n0.5,-2.25,pipe of 2"\n2,1e-3,pipe of 3"\n',
    "remarks first": "sample,time,c\nA,0,1.5\nB,0.5,-2.25\nC,2,1e-3\n",
    "one remark first": "note,time,c\nstart,0,1.5\n,0.5,-2.25\n,2,1e-3\n",
    "remarks between spaces": "# time c\n0 1.5 pump is on\n0.5 -2.25\n2 1e-3\n",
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
        ('t,c\n0,"1,250"\n1,2', "decimals or for thousands"),
        ("t,c\n0,1\n1,<0.1\n2,3", "line 3: '<0.1'"),
        ("t,c\n0,inf\n1,1\n2,3", "line 2: 'inf'"),
        ("t,c,e\n0,1,20\n1,2 mg,21", "several columns"),
        ("date,a,b\n2024-05-01,1,2\n2024-05-02,2,3\nTotal,3,5", "several columns of values: a, b"),
        ("t,c,e\n0,n.d.,20\n1,2,21", "several columns"),
        ("t,c,remark\n0,1,5,on\n1,2,off", "line 2 has 4 cells under 3 headings"),
        ("t,c\n01/02/2024,1\n02/02/2024,3", "its times are dates"),
        ("t,c\n0,1\n#REF!,1\n2,3", "line 3: '#REF!'"),
        ("t,c\n2024-05-01,1\n2024-05-02,3", 'origin = "2024-05-01" and unit'),
        ("t,c\n0,1\n2,1\n1,3", "line 4: the time 1 follows 2"),
        ("t,c\n0,1\n0,2\n0,3", "three times"),
        ("day,t\n0,0\n1,20", 'may be in "day" (column 1) or in "t"'),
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
    with suppress(fp.InputError), warnings.catch_warnings(action="ignore", category=fp.FracpdeWarning):
        table = read(content, column)
        assert len(table.times) == len(table.values) > 1
        assert np.isfinite([table.times, table.values]).all()
        assert (table.times[1:] >= table.times[:-1]).all()


@pytest.mark.parametrize(
    "rows, is_missed",
    [
        ("0,0 0.51,0 0.52,100 0.53,0 1,0", True),
        ("0,0 0.49,0 0.5,100 0.51,0 1,0", True),
        ("0,0 0.51,0 0.51,50 0.53,50 0.53,0 1,0", True),
        ("0,0 0.13,0 0.52,2.5 0.93,0 1,0", False),
        ("0,0 1,0", False),
    ],
)
def test_a_fixed_step_delivers_the_integral_of_a_table_and_warns_of_missed_boundary_values(
    read, recwarn, rows, is_missed
):
    table = read(rows.replace(" ", "\n"))
    field = fp.Field(order=1, diffusivity=1, source=table)
    solution = fp.solve(fp.Problem(fp.interval(1, 2), {"u": field}), end=1, step=0.1)
    expected = pytest.approx(np.trapezoid(table.values, table.times), rel=1e-3)
    assert solution.series["u:total"][-1] == expected
    assert not solution.warnings
    field = fp.Field(order=1, diffusivity=1, boundary={"left": fp.Dirichlet(table)})
    solution = fp.solve(fp.Problem(fp.interval(1, 2), {"u": field}), end=1, step=0.1)
    assert ["between the steps" in text for text in solution.warnings] == [True] * is_missed


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "#N/A", "NA", "-"])
@pytest.mark.parametrize("marks", [",.", ";,", "\t,"])
def test_rows_with_gaps_are_skipped_and_counted(read, gap, marks):
    rows = f"time|c\n0.5|{gap}\n1.5|2.5\n{gap}|3\n2.5|{gap}\n3.5|4\n4.5|{gap}\n"
    with pytest.warns(fp.FracpdeWarning, match="4 of its 6 rows have a gap .* first on line 2"):
        table = read(rows.replace(".", marks[1]).replace("|", marks[0]))
    assert (table.times.tolist(), table.values.tolist()) == ([1.5, 3.5], [2.5, 4])


def test_a_code_for_a_missing_reading_draws_a_warning(read):
    with pytest.warns(fp.FracpdeWarning, match="line 2 has -9999"):
        assert read("0,1\n1,-9999\n2,1")(1) == -9999


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ('0,"1,250.5"\n1,"2,000"', [1250.5, 2000]),
        ('0,"1,250,000"\n1,"2,000"', [1250000, 2000]),
        ('0.5,"1,250"\n1,2', [1250, 2]),
        ("0;1.250,5\n1;2.000", [1250.5, 2000]),
        ("0,5;1.250\n1;2", [1250, 2]),
        ("0;1 250,5\n1;2\u202f000", [1250.5, 2000]),
        ("0;1'250.5\n1;2’000", [1250.5, 2000]),
        ("0,1.250\n1,2.000", [1.25, 2]),
    ],
)
def test_marks_for_thousands_are_read_where_the_file_shows_them_to_be_such(read, rows, values):
    assert read(rows).values.tolist() == values


@pytest.mark.parametrize(
    "rows",
    [
        "date,c\n2024-02-28,1\n2024-03-01T06:30,2",
        "2024-02-28 00:00:00 1\n2024-03-01 6:30:00 2",
        "c,date\n1,2024-02-28\n2,2024-03-01T06:30",
        "Date;Time;c\n2024/02/28;00:00;1\n2024/03/01;06:30;2",
        "well,date,c\nA,2024-02-28T00:00+01:00,1\nA,2024-03-01T06:30+01:00,2",
    ],
)
def test_dates_count_from_the_origin(read, rows):
    assert read(rows, origin="2024-02-27T12:00", unit="Hours").times.tolist() == [12, 66.5]


def test_time_zones_are_compared_but_not_guessed(read):
    rows = "2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2"
    assert read(rows, origin="2024-03-31T00:00Z", unit="min").times.tolist() == [0, 60]
    for calendar, message in [
        ({"origin": "2024-03-31", "unit": "days"}, "time zone"),
        ({"origin": "2024-03-31"}, "Add `unit`"),
        ({"origin": "31.3.2024", "unit": "days"}, "origin: .* is no date"),
        ({"origin": "2024-03-31", "unit": "months"}, "no unit of time"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            read(rows, **calendar)


def test_a_case_takes_dates_and_reports_gaps_and_ignores_the_case_of_choices(tmp_path):
    (tmp_path / "inlet.csv").write_text("date,c\n2024-05-01,1\n2024-05-02,\n2024-05-05,3\n")
    text = CASE.replace(
        'value = "cos(3*t)"', 'value = { table = "inlet.csv", origin = 2024-05-01, unit = "days" }'
    )
    text = (
        text.replace('"interval"', '"Interval"\nmass = "LUMPED"')
        + '[method]\nkappa = "Auto"\nweights = "BDF"'
    )
    with pytest.warns(fp.FracpdeWarning, match="1 of its 3 rows has a gap"):
        case = fp.load_case(write_case(tmp_path, text))
    solution = fp.solve(case, output=tmp_path / "run")
    assert solution.frame()["u"][0] == pytest.approx(1.5)
    assert "has a gap" in fp.read_solution(tmp_path / "run").warnings[0]


def test_columns_keep_their_rows_unsorted_and_repeated(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,c,sd\n2,0,5,1\n1,0,6,\n1,0,7,2\n1,0,8,3\n")
    (found,) = read_readings(Source(tmp_path / "a.csv"), "c", axes=2)
    assert (found.positions[:, 0].tolist(), found.values.tolist()) == ([2, 1, 1, 1], [5, 6, 7, 8])
    with pytest.warns(fp.FracpdeWarning, match="1 of its 4 rows"):
        (found,) = read_readings(Source(tmp_path / "a.csv"), "c", 4, axes=2)
    assert (found.lines, found.sigma.tolist()) == ([2, 4, 5], [1, 2, 3])


MEASURED = Path(__file__).parents[3] / "shared" / "data"
CURVES = sorted([*MEASURED.glob("*/*.txt"), *MEASURED.glob("*/*.csv")])


@pytest.mark.parametrize("path", CURVES, ids=[path.name for path in CURVES])
def test_measured_curves_beside_the_checkout(path):
    (found,) = read_readings(Source(path))
    expected = np.loadtxt(path, skiprows=1, delimiter="," if path.suffix == ".csv" else None)
    np.testing.assert_array_equal(np.c_[found.positions, found.values], expected)
