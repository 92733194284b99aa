"""Turns a file's bytes into text."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from experiments.harness.errors import InputError
from experiments.harness.user_files.table import MAX_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")


def read(path: Path, encoding: str | None, is_compressed: bool) -> tuple[str, list[str]]:
    """Returns the text, with plain line ends, and a note if its encoding had to be assumed."""
    try:
        with gzip.open(path) if is_compressed else path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip file is damaged ({error}).") from error
    if len(content) > MAX_BYTES:
        raise InputError(
            f"the file is over the limit of {MAX_BYTES // 10**6} MB. Try a sample of its rows, "
            "or call jsketch from Python."
        )

    notes = []
    known = encoding or _marked_encoding(content)
    try:
        text = content.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not a known text encoding.") from error
    except UnicodeError as error:
        if known:
            raise InputError(f"not text in {known} ({error}). Check --encoding.") from error
        # Digits are the same in every code page, so a wrong guess can only garble names.
        text = content.decode("cp1252", errors="replace")
        notes.append("not UTF-8, so read as Windows-1252; pass --encoding if names look wrong")

    if _CONTROL_CHARACTER.search(text):
        raise InputError(
            "not a text file. Save a spreadsheet as .xlsx or CSV, unpack any compression but gzip "
            "of text, and give a NumPy archive the ending .npz."
        )
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if not text.strip():
        raise InputError("the file is empty.")
    return text, notes


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each digit.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
