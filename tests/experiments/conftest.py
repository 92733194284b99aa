import dataclasses
import socket
import types

import pytest

from experiments.harness import datasets, downloads


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Gives each test an empty cache, and points every download at a closed loopback port."""
    monkeypatch.setattr(downloads, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.core.time", types.SimpleNamespace(sleep=lambda seconds: None))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name, source in datasets.SOURCES.items():
            url = f"http://127.0.0.1:{closed.getsockname()[1]}/{source.name}"
            monkeypatch.setitem(datasets.SOURCES, name, dataclasses.replace(source, url=url))
        yield
