"""One table in xlsx, xls and ods, with dates, durations and percentages as spreadsheets store them."""

import json
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pytest
import xlwt
from runs import CASE, invoke, write_case

import fracpde as fp

HEADINGS = ["Sample", "Taken", "Elapsed time", "Released", "Mass"]
START = datetime(2024, 2, 1, 9)
ROWS = [
    [n, START + timedelta(hours=hours), timedelta(hours=hours), share, mass]
    for n, hours, share, mass in [(1, 0, 0.0, 7.0), (2, 0.25, 0.382, 1.25), (3, 36, 1.0, 1e-7)]
]
# The per cent sign of the last format is mere text.
FORMATS = ["0", "dd/mm/yyyy hh:mm", "[h]:mm", "0.0%", '0.00"%"']


def write_xlsx(path, sheets):
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"] = "Notes", "Batch 24-117"
    for name in sheets:
        sheet = book.create_sheet(name)
        for i, row in enumerate([HEADINGS, *ROWS]):
            for k, value in enumerate(row):
                sheet.cell(i + 3, k + 2, value).number_format = FORMATS[k]
    book.save(path)


def write_xls(path, sheets):
    book = xlwt.Workbook()
    book.add_sheet("Notes").write(0, 0, "Batch 24-117")
    for name in sheets:
        sheet = book.add_sheet(name)
        for i, row in enumerate([HEADINGS, *ROWS]):
            for k, value in enumerate(row):
                stored = value / timedelta(days=1) if isinstance(value, timedelta) else value
                sheet.write(i + 2, k + 1, stored, xlwt.easyxf(num_format_str=FORMATS[k]))
    book.save(path)


def write_ods(path, sheets):
    def cell(kind, key, value):
        return f'<table:table-cell office:value-type="{kind}" office:{key}="{value}"/>'

    rows = ["<table:table-cell/>"] * 2 + ["".join(cell("string", "string-value", name) for name in HEADINGS)]
    for n, taken, elapsed, share, mass in ROWS:
        duration = "PT{:02}H{:02}M00S".format(*divmod(elapsed // timedelta(minutes=1), 60))
        times = cell("date", "date-value", taken.isoformat()) + cell("time", "time-value", duration)
        values = cell("percentage", "value", share) + cell("float", "value", mass)
        rows.append(cell("float", "value", n) + times + values)
    table = "".join(f"<table:table-row><table:table-cell/>{row}</table:table-row>" for row in rows)
    tables = '<table:table table:name="Notes"></table:table>'
    tables += "".join(f'<table:table table:name="{name}">{table}</table:table>' for name in sheets)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")


@pytest.fixture(params=[write_xlsx, write_xls, write_ods])
def write(request, tmp_path):
    def write(*sheets):
        request.param(path := tmp_path / f"lab.{request.param.__name__.removeprefix('write_')}", sheets)
        return path

    return write


def test_a_workbook_gives_the_numbers_that_it_shows(write):
    path = write("PBS")
    for keys in ({}, {"origin": START}, {"origin": START, "time_column": 3, "date_format": "%m/%d/%Y %H:%M"}):
        table = fp.read_table(path, "Released", unit="hours", **keys)
        assert (table.times.tolist(), table.values.tolist()) == ([0, 0.25, 36], [0, 38.2, 100])
    assert fp.read_table(path, 6, unit="hours").values.tolist() == [7, 1.25, 1e-7]


def test_a_sheet_goes_by_name_or_position_and_is_never_guessed(write):
    path = write("PBS", "HCl")
    for sheet in ("hcl", 3):
        assert fp.read_table(path, "Mass", unit="h", sheet=sheet).columns["sheet"] == "HCl"
    with pytest.raises(fp.InputError, match=r"PBS, HCl\. Choose one with `sheet`"):
        fp.read_table(path, "Mass", unit="h")
    with pytest.raises(fp.InputError, match='Did you mean "PBS"'):
        fp.read_table(path, "Mass", unit="h", sheet="PBS 2")


def test_a_truncated_workbook_is_refused(write):
    path = write("PBS")
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(fp.InputError, match="cannot be read as a workbook"):
        fp.read_table(path)


def test_a_case_takes_the_keys_of_a_table_and_reports_its_columns(tmp_path):
    write_xlsx(tmp_path / "lab.xlsx", ["PBS", "HCl"])
    keys = 'table = "lab.xlsx", sheet = "PBS", column = "Released", time_column = "Elapsed time", unit = "h"'
    case = write_case(tmp_path, CASE.replace('"cos(3*t)"', f"{{ {keys} }}"))
    printed = invoke("run", case, "-o", tmp_path / "run", "--set=time.end=0.25", "--set=time.steps=2").output
    assert fp.read_solution(tmp_path / "run").frame()["u"][0] == pytest.approx(38.2)
    assert 'sheet "PBS": time from column 4 "Elapsed time", values from column 5 "Released".' in printed
    (table,) = json.loads((tmp_path / "run" / "run.json").read_text())["tables"]
    assert (table["sheet"], table["values"], table["rows"]) == ("PBS", 'column 5 "Released"', 3)
