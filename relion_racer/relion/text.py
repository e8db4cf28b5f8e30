"""The lines and fields of users' text files, as bytes: a path in any encoding passes through unchanged."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import webencodings

from relion_racer.arrays import HostArray
from relion_racer.errors import RacerError

MAX_LINE_BYTES = 2**20
MAX_FILE_BYTES = 8 * 2**30
_KEEP_BYTES = "surrogateescape"

# As in RELION, a quote or a hash counts only at the start of a field, and a quote closes only at its end.
_FIELD = re.compile(rb"""(".*?"(?!\S)|'.*?'(?!\S)|[^\s#"']\S*)|(\#)|\S""")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|BEZUG|WERT|[A-Z/0]+[!?])(?![A-Za-z])|#{3,}[,;\t ]+[-#\d]")
"""What a spreadsheet leaves in a cell that has no value. It begins as a comment does."""
_NEEDS_QUOTES = re.compile(rb"""^$|\s|^[_#;"']|^(data|loop)_""")


def read_lines(path: str, strip: bytes | None = None) -> Iterator[tuple[int, bytes]]:
    """Each line with its number, without a byte-order mark, and without white space or `strip` at its ends."""
    return chain.from_iterable(enumerate(lines, number) for number, lines in read_blocks(path, strip))


def read_blocks(path: str, strip: bytes | None = None) -> Iterator[tuple[int, list[bytes]]]:
    """The same lines, many at a time, with the number of the first."""
    number, rest = 1, b""
    for chunk in _chunks(path):
        if b"\0" in chunk:
            kind = (
                "a cryoSPARC .cs file"
                if chunk.startswith(b"\x93NUMPY")
                else "not a text file in UTF-8 or marked UTF-16"
            )
            raise RacerError(f"{path} is {kind}, where a STAR file was expected", "Export or restore it as one")
        *lines, rest = (rest + chunk).splitlines(keepends=True) or [b""]
        if len((lines or [rest])[0]) > MAX_LINE_BYTES:  # the others lie within this chunk
            raise RacerError(f"{path}, line {number}, is longer than the limit of 1 MB", "Check that it is a STAR file")
        yield number, [line.strip(strip) for line in lines] if strip else list(map(bytes.strip, lines))
        number += len(lines)
    yield number, [rest.strip(strip)]


def _chunks(path: str) -> Iterator[bytes]:
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):  # opening a pipe could wait for ever
            kind = "a directory" if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise RacerError(f"{path} is {kind}, where a STAR file was expected", "Name the file itself")
        if status.st_size > MAX_FILE_BYTES:
            raise RacerError(f"{path} is larger than the limit of 8 GB", "Split it with a Subset selection job")
        with open(path, "rb") as file:
            texts = webencodings.iter_decode(iter(partial(file.read, MAX_LINE_BYTES), b""), "utf-8", _KEEP_BYTES)[0]
            yield from (text.encode(errors=_KEEP_BYTES) for text in texts)
    except UnicodeError as error:
        raise RacerError(f"{path} is damaged UTF-16 text", "Save it as UTF-8") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RacerError(
            f"{path} cannot be read ({cause})", "Check its name, and run from the project directory"
        ) from error


def is_plain(text: bytes) -> bool:
    """Whether `text` splits on white space alone."""
    return 34 not in text and 35 not in text and 39 not in text  # " # '


def split_fields(line: bytes) -> list[bytes]:
    """The fields of a line, with their quotes and without a closing comment. An open quote is a ValueError."""
    if is_plain(line):
        return line.split()
    fields = []
    for match in _FIELD.finditer(line):
        if match[2]:
            break
        if not match[1]:
            raise ValueError("a quote that is never closed")
        fields.append(match[1])
    return fields


def field_text(field: bytes) -> str:
    """What a field says."""
    return os.fsdecode(field[1:-1] if field[:1] in (b'"', b"'") else field)


def as_fields(values: Iterable[object]) -> HostArray:
    """A column of such fields as `as_field` makes."""
    return np.array(list(map(as_field, values)), object)


def as_field(value: object) -> bytes:
    """A field that says `value`, whatever it holds."""
    text = os.fsencode(f"{value:.6f}" if isinstance(value, float) else str(value))
    if not _NEEDS_QUOTES.search(text):
        return text
    for quote in (b'"', b"'") if b'"' not in text else (b"'", b'"'):
        if not re.search(quote + rb"\s|[\r\n]", text):
            return quote + text + quote
    raise RacerError(f"the name {value!r} cannot be written in a STAR file", "Rename it without line breaks or quotes")
