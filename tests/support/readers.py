"""Reading a table that is given as text or bytes."""

import io
from pathlib import Path

import openpyxl

from fedsp.tables.options import DataOptions
from fedsp.tables.table import open_table


def read(content, **options):
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
    return open_table("file", DataOptions(**options)).take(slice(None))


def cells(table):
    return [(c.name, repr(c.values.tolist()), c.levels) for c in (*table.columns, table.target)]


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()
