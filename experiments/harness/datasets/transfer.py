"""Downloads one address into one file, through stalls and dropped connections."""

import http.client
import re
import ssl
import sys
import time
import urllib.error
import urllib.request
from http import HTTPStatus
from pathlib import Path

from tqdm import tqdm

from experiments.harness import extras

# After an attempt that brings nothing new, the next waits longer, and bears a longer stall.
_PAUSES_SECONDS = (0, 0.5, 1, 2, 4, 8)
_STALL_SECONDS = 5
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def resume(url: str, path: Path) -> bool:
    """Appends what `path` lacks. Returns False if the server never said where the file ends.

    Raises:
        OSError: At once if the server cannot be reached or refuses, and otherwise once several
            attempts have brought nothing. `path` keeps what arrived.
    """
    path.touch()
    most, fruitless, was_reached = path.stat().st_size, 0, False
    units = {"unit": "B", "unit_scale": True, "mininterval": 0.1 if sys.stderr.isatty() else 1}
    with tqdm(desc=url.rpartition("/")[2], initial=most, delay=0.5, **units) as bar:
        while True:
            try:
                return _attempt(url, path, _STALL_SECONDS * (1 + fruitless), bar)
            except (OSError, http.client.HTTPException) as error:
                size = path.stat().st_size
                most, fruitless = max(most, size), 0 if size > most else fruitless + 1
                if not _may_pass(error, was_reached) or fruitless == len(_PAUSES_SECONDS):
                    reason = error if hasattr(error, "code") else getattr(error, "reason", error)
                    raise OSError(str(reason) or type(error).__name__) from error
                was_reached = True
            time.sleep(_PAUSES_SECONDS[fruitless])


def _may_pass(error: Exception, was_reached: bool) -> bool:
    if isinstance(error, urllib.error.HTTPError):
        return error.code >= HTTPStatus.INTERNAL_SERVER_ERROR or error.code in _PASSING
    # Only a failure to connect is a URLError.
    return was_reached or not isinstance(error, urllib.error.URLError)


def _attempt(url: str, path: Path, timeout: float, bar: tqdm) -> bool:
    start = path.stat().st_size
    headers = {"User-Agent": "jsketch"} | ({"Range": f"bytes={start}-"} if start else {})
    context = ssl.create_default_context()
    # Python's installer for macOS brings no certificates.
    context.load_verify_locations(extras.load("certifi").where())
    try:
        request = urllib.request.Request(url, headers=headers)
        response = urllib.request.urlopen(request, timeout=timeout, context=context)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return True
        raise
    start, end = 0, response.length
    if part := re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", "")):
        start, end = int(part[1]), None if part[2] == "*" else int(part[2])
    bar.total, bar.n = end, start
    # A server that ignores the range starts again, and must not cost what is there already.
    with response, path.open("r+b") as file:
        file.seek(start)
        while chunk := response.read1(2**16):
            bar.update(file.write(chunk))
        if end is not None and file.tell() < end:
            raise ConnectionError("the connection was dropped")
        file.truncate(end)
    return end is not None
