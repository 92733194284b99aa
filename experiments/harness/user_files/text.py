"""Turns a file's bytes into text."""

import gzip
import re
import zlib
from pathlib import Path

import chardet

from experiments.harness.errors import InputError
from experiments.harness.user_files.table import MAX_BYTES

# A table has too few words to tell code pages apart, and digits are the same in all of them.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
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

    guess = chardet.detect(content, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS)
    used = encoding or guess["encoding"] or "utf-8"
    try:
        text = content.decode(used, "strict" if encoding else "backslashreplace")
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not a known text encoding.") from error
    except UnicodeError as error:
        raise InputError(f"not text in {used} ({error}). Check --encoding.") from error
    if _CONTROL_CHARACTER.search(text):
        raise InputError(
            "not a text file. Save a spreadsheet as .xlsx or CSV, unpack any compression but gzip "
            "of text, and give a NumPy archive the ending .npz."
        )
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if not text.strip():
        raise InputError("the file is empty.")
    is_sure = encoding or text.isascii() or used.lower().startswith("utf")
    return text, [] if is_sure else [f"read as {used}; pass --encoding if names look wrong"]
