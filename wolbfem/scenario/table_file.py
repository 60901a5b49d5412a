"""How a scenario names a table: by its file, and by the user's names for our columns."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import Field, PlainValidator

from wolbfem.scenario import values as v
from wolbfem.scenario.columns import OUR_NAME, SYNONYMS, column_name
from wolbfem.scenario.section import Section
from wolbfem.support.errors import InputError

_EXAMPLE = '{ date = "Fecha" }'


def _read_columns(value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table such as {_EXAMPLE}")
    columns: dict[str, str] = {}
    for name, theirs in value.items():
        ours = OUR_NAME.get(column_name(name))
        if ours is None:
            known = ", ".join(names[0] for names in SYNONYMS)
            raise InputError(f"{str(name)[:40]!r} is none of {known}; our name comes first, as in {_EXAMPLE}")
        if theirs is None:
            continue
        if not isinstance(theirs, str) or not theirs.strip():
            raise InputError(f"{name}: expected the name of a column, in quotes")
        if ours in columns or theirs.strip() in columns.values():
            raise InputError(f"{ours if ours in columns else theirs!r} is given twice")
        columns[ours] = theirs.strip()
    return columns


ColumnNames = Annotated[dict[str, str], PlainValidator(_read_columns)]


class TableFile(Section):
    """The file of a table, and what it calls our columns."""

    file: v.File
    columns: ColumnNames = Field(default_factory=dict)


def as_table_file(value: Path | TableFile) -> TableFile:
    """Return the table that a key names. A bare path stands for one whose columns have our names."""
    return value if isinstance(value, TableFile) else TableFile.model_construct(file=value)


TableSource = Annotated[Path | TableFile, v.path_or(TableFile)]
