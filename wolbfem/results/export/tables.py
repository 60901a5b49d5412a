"""Tables as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


def write_csv_files(tables: Mapping[str, list[dict[str, Any]]], folder: Path, columns: Sequence[str] = ()) -> None:
    for name, rows in tables.items():
        text = as_csv(rows, columns)
        encoding = "utf-8" if text.isascii() else "utf-8-sig"  # the mark lets a spreadsheet read names with accents
        (folder / f"{name}.csv").write_text(text, encoding, newline="")


def as_csv(rows: list[dict[str, Any]], columns: Sequence[str] = ()) -> str:
    """Give rows as CSV text, by default with every column that a row has."""
    columns = columns or list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Give a value as a cell. Text that begins like a formula is quoted, since a spreadsheet would run it."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return format(value, ".10g") if isinstance(value, float) else value
