"""The one place where users' files are opened and their bytes become text."""

import codecs
import contextlib
import re
from pathlib import Path

from wolbfem.support.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_XML_DECLARATION = re.compile(rb"""^\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_HEAD_BYTES = 400  # enough to hold an XML declaration, and to show the zeros of UTF-16
_ZERO_SHARE = 0.6  # of the high bytes in UTF-16 text that is mostly Latin; in other encodings there are none
# Python's "surrogateescape" turns each byte that is not UTF-8 into the code point 0xDC00 + byte.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def encoding_of(data: bytes) -> str | None:
    """The marked encoding, else UTF-16 if every other byte is zero, else UTF-8 if it fits, else the declared one."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:_HEAD_BYTES]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > _ZERO_SHARE * len(high_bytes):
            return name
    declared = [name.decode() for name in _XML_DECLARATION.findall(head)]
    for name in ("utf-8", *declared):
        with contextlib.suppress(ValueError, LookupError):
            data.decode(name)
            return name
    return None


def decode(data: bytes) -> str:
    """With no encoding to be found, the bytes that are not UTF-8 are taken for Windows-1252."""
    if encoding := encoding_of(data):
        text = data.decode(encoding, errors="replace")
    else:
        text = data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")  # a second byte-order mark, and the end-of-file mark of DOS


def file_fault(path: Path, max_bytes: float) -> str | None:
    """Why `path` cannot be taken as an input file, if there is a reason."""
    try:
        if not path.exists():
            siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = suggestion(path.name, siblings)
            return f"there is no file {path}" + (f"; {hint}" if hint.startswith("did") else "")
        if not path.is_file():
            return f"{path} is not an ordinary file"
        size = path.stat().st_size
        path.open("rb").close()
    except (OSError, ValueError) as error:
        return f"cannot read {path}: {getattr(error, 'strerror', error)}"
    if size == 0:
        return f"{path} is empty"
    if size > max_bytes:
        return f"{path} has {size:,} bytes, over the limit of {max_bytes:,.0f}"
    return None


def read_text(path: Path, max_bytes: float) -> str:
    if fault := file_fault(path, max_bytes):
        raise InputError(fault)
    return decode(path.read_bytes())
