"""Finds a data file in `JSKETCH_DATA`, then in the user's cache, then by download."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from experiments.harness import extras
from experiments.harness.datasets import transfer
from experiments.harness.errors import InputError


@dataclass(frozen=True)
class Source:
    """A public file: its address, and its hash as "algorithm:digest"."""

    url: str
    checksum: str

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def matches(self, path: Path) -> bool:
        algorithm, digest = self.checksum.split(":")
        return extras.load("pooch").file_hash(str(path), algorithm) == digest


def cache_folder() -> Path:
    return Path(extras.load("pooch").os_cache("jsketch"))


def find(name: str, *more_folders: Path) -> Path | None:
    """Returns the first file of this name in `JSKETCH_DATA`, the cache or `more_folders`."""
    chosen = os.environ.get("JSKETCH_DATA")
    cache = [cache_folder()] if find_spec("pooch") else []  # Nothing is downloaded without it.
    folders = [*([Path(chosen).expanduser()] if chosen else []), *cache, *more_folders]
    return next((folder / name for folder in folders if (folder / name).is_file()), None)


def fetch(source: Source) -> Path:
    """Returns a local copy of `source` that has the right hash, downloading it if need be."""
    path = find(source.name)
    if path and source.matches(path):
        return path
    # The cache is ours to repair, but a user's own folder is not.
    if path and path.parent != cache_folder():
        raise InputError(
            f"{path} is damaged or is another file: its hash is not {source.checksum}. "
            f"Replace it with {source.url}, or remove it to have it downloaded."
        )
    with _one_at_a_time():
        path = cache_folder() / source.name  # Another run may have fetched it meanwhile.
        return path if path.is_file() and source.matches(path) else _download(source)


@contextlib.contextmanager
def _one_at_a_time() -> Iterator[None]:
    """Two runs would write the same partial file. Where locks are lacking, the hash guards it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            cache_folder().mkdir(parents=True, exist_ok=True)
            stack.callback(os.close, folder := os.open(cache_folder(), os.O_RDONLY))
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield


def _completes(source: Source, partial: Path) -> bool:
    size = -1
    # A server that gives no length may have dropped the connection, and have more.
    while not transfer.resume(source.url, partial) and not source.matches(partial):
        if size >= (size := partial.stat().st_size):
            break
    return source.matches(partial)


def _download(source: Source) -> Path:
    path = cache_folder() / source.name
    partial = path.with_name(f"{source.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # What an earlier run left may be at fault, and then deserves a fresh start.
        for _ in range(1 + partial.exists()):
            if _completes(source, partial):
                return partial.replace(path)
            partial.unlink()
        cause = "the download was cut short or altered (its hash is wrong), so it was discarded"
    except OSError as error:
        cause = f"the download failed ({error})"
        if partial.exists() and partial.stat().st_size:
            cause += ", though the same command will resume it"
        elif partial.exists():
            partial.unlink()
    chosen = os.environ.get("JSKETCH_DATA")
    raise InputError(
        f"{source.name} was not found, and {cause}. Get it from {source.url} and put it in "
        f"{cache_folder()}, or in the folder that JSKETCH_DATA names (now {chosen or 'unset'})."
    )
