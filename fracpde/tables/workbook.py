"""The sheets of xlsx, xls and ods files, as the text of their cells."""

import io
import re
import warnings
from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal
from zipfile import ZipFile

from fracpde.errors import InputError
from fracpde.support.values import unknown

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PERCENT_FORMAT = re.compile(r'(?:"[^"]*"|\\.|[^"\\%])*+%')
_ODS_PERCENTAGE = re.compile(r'<table:table-cell [^>]*office:value-type="percentage"[^>]*>')


def is_workbook(data: bytes) -> bool:
    """The content decides, since loggers call their text files .xls."""
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_sheets(data: bytes, wanted: str | int | None) -> dict[str, list[list[str]]]:
    """Return the rows of the wanted sheet, or else of all that are visible, by their names."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_with_ods_percentages(data)))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        texts = {}
        for name in names if wanted is None else [_chosen(wanted, [sheet.name for sheet in sheets], names)]:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            percent = set(_percent_cells(data, name))
            texts[name] = [
                [_text(value, (i, k) in percent) for k, value in enumerate(row)] for i, row in enumerate(rows)
            ]
    except (InputError, KeyboardInterrupt, MemoryError, ImportError):
        raise
    except BaseException as error:  # A panic of calamine is no Exception.
        raise InputError(
            f"this is no plain text, and cannot be read as a workbook ({error}). Save it again as xlsx "
            "without a password, or as CSV."
        ) from None
    return texts


def _chosen(wanted: str | int, names: list[str], visible: list[str]) -> str:
    for name in names:
        if name.strip().casefold() == str(wanted).strip().casefold():
            return name
    if isinstance(wanted, int) and wanted <= len(visible):
        return visible[wanted - 1]
    raise unknown("sheet", f"there is no sheet {wanted!r}", str(wanted), names, "Its sheets")


def _text(value: object, is_percent: bool) -> str:
    if isinstance(value, str):  # calamine leaves the durations of ods files beyond a day as they are.
        value = re.sub(r"^PT(\d+)H(\d\d)M([\d.]+)S$", r"\1:\2:\3", value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(value) in (int, float):
        return _percent(str(value)) if is_percent else str(value).removesuffix(".0")
    return " ".join(str(value).split())


def _percent(fraction: str) -> str:
    """A workbook stores 38.2% as 0.382. It must give the number that it shows, as its CSV file does."""
    return str(float(100 * Decimal(fraction)))


def _percent_cells(data: bytes, name: str) -> Iterator[tuple[int, int]]:
    """Yield the cells that Excel shows in per cent. calamine does not tell their formats."""
    if data.startswith(_OLD_EXCEL):
        import xlrd

        book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
        formats = [getattr(book.format_map.get(style.format_key), "format_str", "") for style in book.xf_list]
        sheet = book.sheet_by_name(name)
        for i in range(sheet.nrows):
            yield from (
                (i, k)
                for k, cell in enumerate(sheet.row(i))
                if _PERCENT_FORMAT.match(formats[cell.xf_index] or "")
            )
    elif re.search(r'numFmtId="(9|10)"|formatCode="[^"]*%', _member(data, "xl/styles.xml")):
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # They are about what it would lose on saving.
            sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[name]
            sheet.reset_dimensions()
            for cell in (cell for row in sheet.iter_rows() for cell in row if cell.value is not None):
                if _PERCENT_FORMAT.match(cell.number_format):
                    yield cell.row - 1, cell.column - 1


def _with_ods_percentages(data: bytes) -> bytes:
    """Return an ods file with its percentages in per cent, and any other file as it is."""
    if not data.startswith(_ZIP) or not _ODS_PERCENTAGE.search(content := _member(data, "content.xml")):
        return data

    def scaled(cell: re.Match[str]) -> str:
        return re.sub(r'(?<=office:value=")[^"]+', lambda value: _percent(value[0]), cell[0])

    with ZipFile(copy := io.BytesIO(), "w") as archive:
        for name in ("mimetype", "META-INF/manifest.xml"):
            archive.writestr(name, _member(data, name))
        archive.writestr("content.xml", _ODS_PERCENTAGE.sub(scaled, content))
    return copy.getvalue()


def _member(data: bytes, name: str) -> str:
    with ZipFile(io.BytesIO(data)) as archive:
        return archive.read(name).decode(errors="replace") if name in archive.namelist() else ""
