"""A table in an Excel workbook, for arguments such as a list of stations. pandas reads the cells.

A workbook is laid out for people. Its table may be on any sheet, below a title, and right of some
empty columns. The table's header is the first line in which two cells are filled, one of them with
a heading that the argument may have.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from distdeim.errors import InputError, one_line
from distdeim.io.files import File
from distdeim.labels.matching import listed

if TYPE_CHECKING:
    import pandas as pd

SPREADSHEET_SUFFIXES = ".xlsx", ".xlsm", ".xls"
#: The header is sought among this many lines that are not empty.
_MOST_TITLE_LINES = 20


def read_table(
    file: File, name: str | None, is_heading: Callable[[str], bool]
) -> tuple[pd.DataFrame, str | None]:
    """Return a workbook's table. ``name`` may be its sheet, and is otherwise returned with it."""
    sheets = {title: cells for title, cells in _sheets(file).items() if cells.size}
    if name in sheets:
        sheets, name = {name: sheets[name]}, None
    headers = {title: _header_line(cells, is_heading) for title, cells in sheets.items()}
    fitting = [title for title, line in headers.items() if line is not None] or list(sheets)
    if not fitting:
        raise InputError(f"{file.name} is empty.")
    if len(fitting) > 1:
        raise InputError(
            f"{file.name} has the sheets {listed(fitting)}. Name one of them as FILE:NAME."
        )
    cells, line = sheets[fitting[0]], headers[fitting[0]]
    if line is None and all(isinstance(cell, str) for cell in cells.iloc[0].dropna()):
        line = 0
    if line is None:
        table = cells.set_axis(range(cells.shape[1]), axis=1)
    else:
        headings = [_heading(cell, number) for number, cell in enumerate(cells.iloc[line])]
        table = cells.iloc[line + 1 :].set_axis(headings, axis=1)
    return table.reset_index(drop=True).infer_objects(), name


def _sheets(file: File) -> dict[str, pd.DataFrame]:
    """Return the cells of each sheet as they are typed, without empty lines and columns."""
    import pandas as pd

    try:
        with file.open() as stream:
            # "NA" may be a station's name, and "007" keeps its zeros.
            sheets = pd.read_excel(
                stream, None, header=None, dtype=object, keep_default_na=False, na_values=[""]
            )
    except ImportError:
        raise InputError(
            f"Reading {file.name} needs openpyxl, or xlrd for .xls. Run: pip install openpyxl xlrd "
            '(or pip install ".[excel]" in a clone of distdeim)'
        ) from None
    except Exception as error:  # The readers of zip files and of XML fail in many ways.
        raise InputError(
            f"{file.name} is no workbook that can be read: {one_line(error)}. Save it again as "
            ".xlsx, or save the sheet as CSV."
        ) from None
    return {str(x): each.dropna(how="all").dropna(axis=1, how="all") for x, each in sheets.items()}


def _header_line(cells: pd.DataFrame, is_heading: Callable[[str], bool]) -> int | None:
    for number in range(min(len(cells), _MOST_TITLE_LINES)):
        filled = cells.iloc[number].dropna().tolist()
        is_wide = len(filled) >= min(2, cells.shape[1])
        if is_wide and any(isinstance(cell, str) and is_heading(cell.strip()) for cell in filled):
            return number
    return None


def _heading(cell: object, number: int) -> object:
    """Return a column's heading as pandas has it for a CSV file."""
    if isinstance(cell, str):
        return cell.strip()
    return f"Unnamed: {number}" if cell != cell else cell
