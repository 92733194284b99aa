"""Finds a data file in `JSKETCH_DATA`, then in the user's cache, then by download."""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from experiments.harness import extras
from experiments.harness.errors import InputError

_RETRIES = 3
_STALL_SECONDS = 15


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
    pooch, name = extras.load("pooch"), source.name
    cache = pooch.Pooch(cache_folder(), "", {name: source.checksum}, {name: source.url}, _RETRIES)
    try:
        downloader = pooch.HTTPDownloader(progressbar=True, timeout=_STALL_SECONDS)
        return Path(cache.fetch(name, downloader=downloader))
    except (OSError, ValueError) as error:
        raise InputError(
            f"{name} was not found, and the download failed ({error}). Get it from {source.url} "
            f"and put it in {cache_folder()}, or in the folder that JSKETCH_DATA names "
            f"(now {os.environ.get('JSKETCH_DATA') or 'unset'})."
        ) from error
