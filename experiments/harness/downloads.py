"""Finds a data file in `JSKETCH_DATA`, then in the user's cache, then by download."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pooch

from experiments.harness.errors import InputError

_TIMEOUT_SECONDS = 5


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
        return pooch.file_hash(str(path), algorithm) == digest


def cache_folder() -> Path:
    return Path(pooch.os_cache("jsketch"))


def find(name: str, *more_folders: Path) -> Path | None:
    """Returns the first file of this name in `JSKETCH_DATA`, the cache or `more_folders`."""
    chosen = os.environ.get("JSKETCH_DATA")
    folders = [*([Path(chosen).expanduser()] if chosen else []), cache_folder(), *more_folders]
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
    return _download(source)


def _download(source: Source) -> Path:
    downloader = pooch.HTTPDownloader(
        progressbar=sys.stderr.isatty(), chunk_size=2**16, timeout=_TIMEOUT_SECONDS
    )
    try:
        return Path(
            pooch.retrieve(
                source.url, source.checksum, source.name, cache_folder(), downloader=downloader
            )
        )
    except OSError as error:  # the errors of `requests` are OSErrors too
        cause = f"the download failed ({error.strerror or type(error).__name__})"
    except ValueError:
        cause = "the download was cut short or altered (its hash is wrong), so it was discarded"
    chosen = os.environ.get("JSKETCH_DATA")
    raise InputError(
        f"{source.name} was not found, and {cause}. Get it from {source.url} and put it in "
        f"{cache_folder()}, or in the folder that JSKETCH_DATA names (now {chosen or 'unset'})."
    )
