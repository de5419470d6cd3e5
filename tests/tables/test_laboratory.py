"""Tables as laboratories and loggers save them. Each must give the same three readings, or name its fault."""

import re

import pytest

import fracpde as fp
from fracpde.tables.readings import described, read_readings
from fracpde.tables.source import Source

TIMES, VALUES = [0.25, 1, 12.5], [38.2, 5, 0.75]


@pytest.fixture
def read(tmp_path):
    def read(text, column=None, sigma=None, axes=0, **keys):
        """{t} and {c} in the last line stand for the readings, and {n} for their numbers."""
        top, _, row = text.rpartition("\n")
        if "{" in row:
            rows = [row.format(t=t, c=c, n=n) for n, (t, c) in enumerate(zip(TIMES, VALUES, strict=True), 1)]
            text = "\n".join([top, *rows])
        (tmp_path / "lab.csv").write_text(text, "utf-8")
        found = read_readings(Source.of(tmp_path / "lab.csv", keys), column, sigma, axes)
        return found if isinstance(column, list) else found[0]

    return read


def is_right(found):
    return (found.positions[:, 0].tolist(), found.values.tolist()) == (TIMES, VALUES)


@pytest.mark.parametrize(
    "heading",
    [
        *("time_h", "Elapsed time", "Day", "hours", "t", "t (min)", "T [h]", "t/s", "TimeHours", "Zeit", "h"),
        *("Incubation time", "Age (d)", "elapsed_s", "Days after dosing", "Sampling time"),
    ],
)
@pytest.mark.parametrize("counter", ["Sample", "No.", "#", "Vial ID", "Unnamed: 0"])
def test_a_heading_of_times_wins_over_a_counter(read, heading, counter):
    for column in ("c", None):
        assert is_right(read(f"{counter},{heading},c\n" + "{n},{t},{c}", column))


@pytest.mark.parametrize(
    "text",
    [
        "time,other,time,c\n{n},7,{t},{c}",
        "time,c,time,other\n{t},{c},{n},7",
        "t1,a,,t2,c\n{n},7,,{t},{c}",
        "a,time,c,time\n7,{n},{c},{t}",
        "Time (h),a,Time (min),c\n{n},7,{t},{c}",
        "time a,time c,a,c\n{n},{t},7,{c}",
        "Time point,Time (h),c\n{n},{t},{c}",
        "Date,Elapsed (h),c\n2024-05-0{n},{t},{c}",
        "temp,Day,Retention time,c\n20,{t},{n},{c}",
        "time,T,h,c\n{t},20,{n},{c}",
        "pore volumes,c,date\n{t},{c},2024-05-0{n}",
        "c,minutes\n{c},{t}",
        "Sample,Elapsed,\n,time,c\n{n},{t},{c}",
        "time,c\n{t},{c}%",
        "time;c\n{t};{c} %",
        "time,c,sd,when,ok\n{t},{c},<{n} mg,0{n}/02/2024,#REF!",
        "time;c\n0.25;38.2\n1;5;;14.65\n12.5;0.75",
        "No.,time,c\n#{n},{t},{c}",
        "time\tc\tp\n0.25\t38.2\t0\npump on\n1\t5\t0\n10 mL replaced\n12.5\t0.75\t0\nend of run",
        "time,c\n0.25,38.2\nNote:,pump 2 on\n1,5\ntime,c\n12.5,0.75",
        "note,time,c\nstart,0.25,38.2\npump on\n,1,5\n,12.5,0.75",
        "24117,37\ntime,a,c\n{t},7,{c}",
        "time (h)   c     temp (C)\n{t:<10} {c:<5} 20",
        "time (h) c temp (C)\n{t} {c} 20",
        "# Elapsed time c\n{t} {c}",
        "Time since start  c      Bath temp\n{t:<17} {c:<6} 20",
        " Time since start     c Bath temp\n{t:>17} {c:>5}        20",
        "time  other  c     temp\n0.25  0.9    38.2  20\n1            5     20\n12.5  0.9    0.75  20",
        "time  other  c     temp\n0.25         38.2  20\n1            5     20\n12.5         0.75  20",
        "time  a  b  c\n0.25  1     38.2\n1        2  5\n12.5  1     0.75",
        "      time     c\n0     0.25  38.2\n1        1     5\n2     12.5  0.75",
        "site        time  c\nNorth well  0.25  38.2\nSouth       1     5\n            12.5  0.75",
        "time\tc\n0.25\t38.2\n10 mL replaced at 5 h\n1\t5\n12.5\t0.75",
        "time a c\n0.25 7 38.2\n1  5\n12.5 7 0.75",
        "Interval,60\nt,c\n{t},{c}",
        "time c\n0.25 38.2\npump 2 on\n1 5\n12.5 0.75",
        "t\t\tc\ttemp\n{t:.7f}\t{c}\t20",
    ],
)
def test_the_series_is_found(read, text):
    assert is_right(read(text, "c"))


@pytest.mark.parametrize(
    ("text", "time_column"),
    [
        ("time_h,time_min,c\n{t},{n},{c}", "time_h"),
        ("Sample,Dauer,c\n{n},{t},{c}", "dauer"),
        ("Probe,Dauer,c\n{n},{t},{c}", 2),
        ("depth,foo,c\n{n},{t},{c}", "foo"),
        ("time,a,Day,c\n{n},7,{t},{c}", "Day"),
        ("PV,t,c\n{t},20,{c}", "PV"),
        ("Sample,c\n{t},{c}", "Sample"),
    ],
)
def test_doubtful_times_are_refused_and_the_remedy_works(read, text, time_column):
    with pytest.raises(fp.InputError, match="`time_column`"):
        read(text, "c")
    assert is_right(read(text, "c", time_column=time_column))


GROUPS = "Batch 24-117,,,,\n,,,,\n,0.5 mm,,1 mm,\nTime (h),Rep 1,Rep 2,Rep 1,Rep 2\n{t},7,8,{c},{n}"


def test_two_rows_of_headings_name_a_column_together(read):
    assert is_right(read(GROUPS, "1 mm Rep 1")) and is_right(read(GROUPS, 4))
    assert is_right(read(GROUPS.replace(" mm", ""), "1 Rep 1"))
    assert is_right(read("thin,,thick,\ntime,c,time,c\n{n},7,{t},{c}", "thick"))
    assert is_right(read("Time,thin,,thick,\n,mean,sd,mean,sd\n{t},7,8,{c},{n}", "thick mean", "thick sd"))
    with pytest.raises(fp.InputError, match=re.escape('["1 mm Rep 1", "1 mm Rep 2"]')):
        read(GROUPS, "1 mm")
    first, second = read(GROUPS, ["1 mm Rep 1", "1 mm Rep 2"])
    assert is_right(first) and second.values.tolist() == [1, 2, 3]
    assert described(second.columns).endswith(
        'time from column 1 "Time (h)", values from column 5 "1 mm Rep 2".'
    )


def test_a_row_of_units_does_not_hide_the_headings(read):
    assert is_right(read("c,Day\nmg/l,d\n{c},{t}")) and is_right(read("PV,h\n(-),(m)\n{t},{c}"))


def test_a_counter_or_a_replicate_is_never_read_in_place_of_a_missing_column(read):
    assert is_right(read("c,time,Sample\n{c},{t},{n}"))
    with pytest.raises(fp.InputError, match="no column of values"):
        read("Sample,time,c\n{n},{t},")
    with pytest.raises(fp.InputError, match="`time_column`"):
        read("Mass 1,Mass 2\n{t},{c}", "Mass 2")
    with pytest.warns(fp.FracpdeWarning, match='"time" is read as a coordinate'):
        read("time,c\n{t},{c}", axes=1)


def test_replicates_keep_their_own_rows_and_limits(read):
    with pytest.warns(fp.FracpdeWarning, match="1 of its 3 rows"):
        a, b = read("t;a;b\n0;<0,5;< 0,5\n1;2,5;\n2;3;≤1", ["a", "b"])
    assert (a.values.tolist(), a.is_below_limit.tolist()) == ([0.5, 2.5, 3], [True, False, False])
    assert (b.values.tolist(), b.is_below_limit.tolist(), b.lines) == ([0.5, 1], [True, True], [2, 4])


@pytest.mark.parametrize(
    ("text", "axes"),
    [
        ("well,x,y,c\n{n},{t},7,{c}", 2),
        ("c,Y (m),X (m),screen\n{c},7,{t},{n}", 2),
        ("Well no,Northing,Easting,c\n{n},7,{t},{c}", 2),
        ("z,r,c\n7,{t},{c}", 2),
        ("id,z,x,c\n{n},7,{t},{c}", 2),
        ("temp,x_mm,c\n20,{t},{c}", 1),
        ("Sample,depth,c\n{n},{t},{c}", 1),
    ],
)
def test_a_profile_goes_by_the_headings_of_its_axes(read, text, axes):
    found = read(text, "c", axes=axes)
    assert is_right(found) and found.positions[:, 1:].tolist() == [[7] * (axes - 1)] * 3


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        ("0:15|1:00|12:30", {}),
        ("00:15:00|01:00:00|12:30:00.0", {}),
        ("15:00|60:00|750:00", {"date_format": "%M:%S"}),
        ("9:15 AM|10:00 AM|9:30 PM", {"origin": "9:00"}),
        ("31 May 2024 0:15|31 May 2024 1:00|31 May 2024 12:30", {"origin": "2024-05-31"}),
        ("May 31, 2024 12:15 AM|Fri, May 31st 2024 1:00 am|MAY 31 2024 12:30 PM", {"origin": "31 May 2024"}),
        ("01-Mar-24 00:15|01-Mar-24 01:00|01-Mar-24 12:30", {"origin": "2024-03-01"}),
        ("1. März 2024 0:15|1. März 2024 1:00|1. März 2024 12:30", {"origin": "2024-03-01"}),
        ("12/05/2024 23:15|13/05/2024 00:00|13/05/2024 11:30", {"origin": "2024-05-12T23:00"}),
        ("5/12/24 23:15|5/13/24 0:00|5/13/24 11:30", {"origin": "2024-05-12T23:00"}),
        ("24-05-13 00:15|24-05-13 01:00|24-05-13 12:30", {"origin": "2024-05-13"}),
        (
            "01.02.2024 0:15|01.02.2024 1:00|01.02.2024 12:30",
            {"origin": "2024-02-01", "date_format": "%d.%m.%Y"},
        ),
        ("1/2/2024 0:15|1/2/2024 1:00|1/2/2024 12:30", {"origin": "1/2/2024", "date_format": "mm/dd/yyyy"}),
        ("202402010015|202402010100|202402011230", {"origin": "2024-02-01", "date_format": "%Y%m%d%H%M"}),
        (
            "Feb01_24_0015|Feb01_24_0100|Feb01_24_1230",
            {"origin": "2024-02-01", "date_format": "%b%d_%y_%H%M"},
        ),
    ],
)
@pytest.mark.parametrize("separator", [";", "\t", "  "])
def test_dates_and_clock_times(read, times, keys, separator):
    rows = [f"{t}{separator}{c}" for t, c in zip(["time", *times.split("|")], ["c", *VALUES], strict=True)]
    assert is_right(read("\n".join(rows), unit="hours", **keys))


def test_a_heading_may_give_the_form_of_the_times(read):
    assert read("Time (mm:ss),c\n0:30,1", unit="s").positions.tolist() == [[30]]
    assert read("Date (dd/mm/yyyy),c\n01/02/2024,1", origin="2024-01-01", unit="d").positions.tolist() == [
        [31]
    ]
    assert read("Date,Elapsed,c\n2024-05-01,36:00,1", unit="d").positions.tolist() == [[1.5]]
    logger = "Date Time c\n2024-05-02 12:00 1"
    assert read(logger, "c", origin="2024-05-01", unit="d").positions.tolist() == [[1.5]]


DAYS = {"origin": "2024-01-01", "unit": "days"}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("date,c\n01/02/2024,1\n02/02/2024,3", DAYS, 'Add date_format = "%d/%m/%Y" or "%m/%d/%Y"'),
        (
            "date,c\n13/02/2024,1\n02/14/2024,3",
            DAYS,
            "line 3: '02/14/2024' does not have day, month and year",
        ),
        ("date,c\n13/02/2024,1", DAYS | {"date_format": "%m/%d/%Y"}, "in the stated order"),
        ("date,c\n30 Feb 2024,1", DAYS, "no day of the calendar"),
        ("date,c\n1 Maggio 2024,1\n2 Maggio 2024,2", DAYS, "'1 Maggio 2024' is no date"),
        ("date,c\n1 May 2024,1", {}, "its times are dates"),
        ("Date,Time,c\n2024-05-01,10:00,1", {"unit": "h"}, "its times are dates"),
        ("time,c\n0:15,1", {}, 'Add unit = "hours"'),
        ("time,c\n15,1", {"unit": "h"}, "remove `unit`"),
        ("time (min),c\n0:15,1", {"unit": "min"}, "or minutes and seconds"),
        ("time,c\n22:00,1\n23:00,1\n0:30,1", {"unit": "h"}, "line 4: the clock seems to pass midnight"),
        ("time,c\n0,n.d.\n1,2", {}, "as in <0.5"),
        ("time,c\n0 h,1 mg\n1 h,2 mg", {}, "Remove units"),
        ("time,c,a\n0,ok,1\n1,ok,2", {}, "the column 'c' holds no numbers"),
        ("time c b\n0.5 1 2\n10 3\n11.25 4 5", {}, "line 3 has 2 cells where others have 3"),
        ("time\tc\n1\t0.5\t7\n2\t1.5\t8", {}, "3 cells under 2 headings"),
        ("time,c\n0,1\ntime,pH\n1,7", {}, "line 3 has other headings"),
        ("time,c\n0,1", {"sheet": "PBS"}, "has no sheets"),
        ("time,c\n0,about 0.5\n1,2", {}, "'about 0.5' is no plain"),
        ("time,a,c\n,1,2\n,3,4", {}, "fewer than two rows"),
        ("<html><table><tr><td>1", {}, "HTML"),
        ("well,x,c\n1,2,3", {"axes": 2}, "needs the columns x, y"),
    ],
)
def test_a_refusal_names_its_cause(read, text, keys, message):
    with pytest.raises(fp.InputError, match=rf"lab\.csv: .*{re.escape(message)}"):
        read(text, "c", **keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,c\n0,1\n1,2\nMean,1.5", "first on line 4"),
        ("time,c\nstart,7\n0,1\n1,2", "first on line 2"),
        ("time,c\n0,1\n0.5,pump on\n1,2", "first on line 3"),
        ("time,c\n3,1\nBatch 2\ntime,c\n1,2", "start again after the note on line 3"),
    ],
)
def test_rows_that_may_have_been_meant_otherwise_draw_a_warning(read, text, message):
    with pytest.warns(fp.FracpdeWarning, match=message):
        assert read(text).values.tolist() == [1, 2]
