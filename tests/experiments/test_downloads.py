"""Downloads from a loopback server that stalls, drops connections and refuses."""

import hashlib
import http.server
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from experiments.harness import downloads
from experiments.harness.errors import InputError

BODY = np.random.default_rng(0).bytes(30_000)


class Handler(http.server.BaseHTTPRequestHandler):
    """Takes the server's next mishap: an error code, or what to do after a thousand bytes."""

    def do_GET(self):
        server = self.server
        mishap = server.mishaps.pop(0) if server.mishaps else None
        if isinstance(mishap, int):
            return self.send_error(mishap)
        self.send_response(200)
        if server.has_lengths:
            self.send_header("Content-Length", str(len(server.body)))
        self.end_headers()
        self.wfile.write(server.body[: 1000 if mishap else None])
        if mishap == "stall":
            server.is_over.wait()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(downloads, "_STALL_SECONDS", 0.3)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.mishaps, server.is_over = BODY, [], threading.Event()
        server.has_lengths = True
        url = f"http://127.0.0.1:{server.server_port}/file"
        source = downloads.Source(url, f"sha256:{hashlib.sha256(BODY).hexdigest()}")
        server.fetch = lambda: downloads.fetch(source).read_bytes()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.is_over.set()
        server.shutdown()


def cached():
    return sorted(path.name for path in downloads.cache_folder().iterdir())


@pytest.mark.parametrize("has_lengths", [False, True])
def test_it_tries_again_after_stalls_drops_and_errors(server, has_lengths):
    server.mishaps, server.has_lengths = ["stall", "drop", 503], has_lengths
    assert server.fetch() == BODY
    assert cached() == ["file"]


def test_it_shows_progress_off_a_terminal(server, capsys):
    server.fetch()
    assert "30.0k/30.0k" in capsys.readouterr().err


def test_two_runs_at_once_both_get_the_file(server):
    server.mishaps = ["stall"]
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(lambda _: server.fetch(), range(2))) == [BODY, BODY]
    assert cached() == ["file"]


def test_another_file_is_discarded(server):
    server.body = BODY[:-100]
    with pytest.raises(InputError, match=r"hash .* does not match"):
        server.fetch()
    assert cached() == []


def test_a_missing_file_is_reported(server):
    server.mishaps = [404] * 10
    with pytest.raises(InputError, match="404"):
        server.fetch()
    assert cached() == []
