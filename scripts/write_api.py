"""Rewrites docs/api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import wolbfem

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_OPENING = """# Reference of the Python API

These are all the public names, as `help()` shows them. `make reference` writes this page from their docstrings.
[Using Python](python.md) shows them at work."""


def _call(name: str, function: Any) -> str:
    """Write a signature without its annotations."""
    kept = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in kept])
    return name + re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", str(bare))


def _markdown(docstring: str) -> Iterator[str]:
    for block in re.split(r"\n\n(?=\S)", docstring):
        heading, _, body = block.partition(":\n")
        body = inspect.cleandoc("\n" + body)
        if heading == "Example":
            yield "<!-- not run -->\n```pycon\n" + re.sub(r" *# doctest:.*", "", body) + "\n```"
        elif heading in ("Args", "Attributes"):
            entries = (entry.partition(": ") for entry in re.split(r"\n(?=\S)", body))
            yield "\n".join(f"- `{name}`: {' '.join(text.split())}" for name, _, text in entries)
        elif heading in ("Returns", "Raises"):
            yield f"**{heading}:** {' '.join(body.split())}"
        else:
            yield block


def _entry(name: str, thing: Any) -> Iterator[str]:
    is_made_by_hand = not inspect.isclass(thing) or (inspect.isfunction(thing.__init__) and name != "Result")
    yield f"## {name}"
    if is_made_by_hand:
        yield f"`{_call(f'wolbfem.{name}', thing)}`"
    yield from _markdown(inspect.getdoc(thing) or "")
    for attribute, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_property = isinstance(member, property | cached_property)
        if not attribute.startswith("_") and (is_property or inspect.isroutine(member)) and member.__doc__:
            yield f"### `{name}.{attribute if is_property else _call(attribute, getattr(thing, attribute))}`"
            yield from _markdown(inspect.cleandoc(member.__doc__))


def page() -> str:
    names = sorted(wolbfem.__all__, key=lambda name: (name[0].isupper(), name))
    return "\n\n".join([_OPENING, *(part for name in names for part in _entry(name, getattr(wolbfem, name)))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
