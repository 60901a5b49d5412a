"""Filling in the templates, so that users' text stays text."""

import base64
import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from wolbfem.results.report import phrases, programme_words

_TEMPLATES = Path(__file__).with_name("templates")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FILTERS = (phrases.number, phrases.whole, phrases.counted, phrases.share, phrases.percent, phrases.distance)


def write_from_template(name: str, path: Path, **values: Any) -> None:
    text = _environment().get_template(name).render(values)
    path.write_text(_NOT_IN_XML.sub("\ufffd", text), encoding="utf-8")


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {function.__name__: function for function in _FILTERS}
    environment.filters["dates_unbroken"] = _dates_unbroken
    # A page's policy lets the browser run this one script, known by its hash, and no other.
    script = (_TEMPLATES / "slider.js").read_text(encoding="utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals.update(phrases=phrases, programme=programme_words, script=script, script_hash=script_hash)
    return environment


def _dates_unbroken(text: str) -> Markup:
    """A browser would break a line at a date's hyphens."""
    return Markup(_DATE.sub(r"<time>\g<0></time>", str(escape(text))))
