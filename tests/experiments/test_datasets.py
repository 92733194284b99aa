import gzip
import hashlib
import http.server
import io
import tarfile
import threading
import zipfile

import numpy as np
import pytest

from experiments.harness import datasets, downloads
from experiments.harness.errors import InputError

ARCHIVE = "cifar-10-binary.tar.gz"
RECORDS = np.random.default_rng(0).integers(256, size=(3, 10, 3073), dtype=np.uint8)
RECORDS[:, :, 0] = np.arange(10)


def small_cifar_archive():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, batch in [("data_batch_2", 1), ("test_batch", 2), ("data_batch_1", 0)]:
            member = tarfile.TarInfo(f"cifar-10-batches-bin/{name}.bin")
            member.size = RECORDS[batch].size
            archive.addfile(member, io.BytesIO(RECORDS[batch].tobytes()))
    return buffer.getvalue()


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serves a small archive as CIFAR-10."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            self.send_response(200)
            self.send_header("Content-Length", str(len(server.body)))
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.requests = small_cifar_archive(), 0
        source = downloads.Source(
            f"http://127.0.0.1:{server.server_port}/{ARCHIVE}",
            f"sha256:{hashlib.sha256(server.body).hexdigest()}",
        )
        monkeypatch.setitem(datasets.SOURCES, "cifar10", source)
        monkeypatch.setenv("JSKETCH_DATA", str(tmp_path))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_download_is_decoded_and_cached(server):
    for _ in range(2):
        features, labels = datasets.cifar10()
        np.testing.assert_array_equal(features, RECORDS[:2, :2, 1:].reshape(4, 3072) / 255)
        np.testing.assert_array_equal(labels, [-1, 1, -1, 1])
    assert server.requests == 1


def test_the_data_folder_comes_before_the_cache_and_the_network(server, tmp_path):
    downloads.cache_folder().mkdir()
    for folder in (tmp_path, downloads.cache_folder()):
        (folder / ARCHIVE).write_bytes(server.body)
    assert downloads.fetch(datasets.SOURCES["cifar10"]) == tmp_path / ARCHIVE
    assert server.requests == 0


def test_a_damaged_cache_is_repaired(server):
    downloads.cache_folder().mkdir()
    (downloads.cache_folder() / ARCHIVE).write_bytes(b"damaged")
    assert downloads.fetch(datasets.SOURCES["cifar10"]).read_bytes() == server.body


@pytest.mark.parametrize("name", [ARCHIVE, "cifar10_airplane_automobile.npz"])
def test_a_damaged_file_of_the_user_is_named_and_left_alone(server, tmp_path, name):
    (tmp_path / name).write_bytes(b"PK\x03\x04 damaged")
    with pytest.raises(InputError, match=f"{name} is damaged"):
        datasets.cifar10()
    assert (tmp_path / name).read_bytes() == b"PK\x03\x04 damaged"


def test_both_forms_of_cifar_give_the_same_rows(server, tmp_path):
    from_archive = datasets.cifar10()
    records = RECORDS[:2, :2].reshape(4, 3073)
    images = records[:, 1:].reshape(4, 3, 32, 32).transpose(0, 2, 3, 1)
    np.savez(tmp_path / "cifar10_airplane_automobile.npz", images=images, labels=records[:, 0])
    np.testing.assert_equal(datasets.cifar10(), from_archive)


def test_without_a_network_the_error_says_which_file_to_put_where(monkeypatch):
    monkeypatch.delenv("JSKETCH_DATA", raising=False)
    with pytest.raises(InputError, match=r"monks-1\.train.*JSKETCH_DATA") as caught:
        datasets.monks1()
    assert str(downloads.cache_folder()) in str(caught.value)


@pytest.mark.parametrize(
    ("load", "shape", "positives"),
    [
        (datasets.australian, (690, 14), 307),
        (datasets.breast_cancer, (699, 9), 241),
        (datasets.ionosphere, (351, 33), 225),
        (datasets.monks1, (124, 6), 62),
        (datasets.a9a, (32561, 123), 7841),
        (datasets.heart_scale, (270, 13), 120),
        (datasets.cifar10, (10_000, 3072), 5000),
    ],
)
def test_public_sets_have_their_published_sizes(data_dir, load, shape, positives):
    features, labels = load()
    assert features.shape == shape
    assert np.isfinite(features.sum())
    assert (np.sum(labels == 1), np.sum(labels == -1)) == (positives, shape[0] - positives)


def test_ionosphere_is_read_from_its_zip_archive(data_dir, monkeypatch, tmp_path):
    expected = datasets.ionosphere()
    with zipfile.ZipFile(tmp_path / "ionosphere.zip", "w") as archive:
        archive.write(data_dir / "ionosphere.data", "ionosphere.data")
    monkeypatch.setenv("JSKETCH_DATA", str(tmp_path))
    monkeypatch.setattr(datasets, "fetch", lambda source: tmp_path / source.name)
    np.testing.assert_equal(datasets.ionosphere(), expected)


def test_fashion_mnist_is_read_from_idx_files(monkeypatch, tmp_path):
    pixels, classes = np.zeros((60_000, 784), np.uint8), np.arange(60_000, dtype=int) % 10
    pixels[5, 7] = 255
    for name, content in [
        ("train-images-idx3-ubyte.gz", bytes(16) + pixels.tobytes()),
        ("train-labels-idx1-ubyte.gz", bytes(8) + classes.astype(np.uint8).tobytes()),
    ]:
        (tmp_path / name).write_bytes(gzip.compress(content, compresslevel=1))
    monkeypatch.setenv("JSKETCH_DATA", str(tmp_path))
    features, targets = datasets.fashion_mnist()
    assert features[5, 7] == features.sum() == 1
    np.testing.assert_array_equal(targets, classes)


def test_standardizing_keeps_a_constant_column_finite():
    features = np.column_stack([np.full(7, 0.1), np.arange(7.0)])
    result = datasets.standardized(datasets.Dataset(features, np.zeros(7))).features
    np.testing.assert_allclose(result, np.column_stack([np.zeros(7), (np.arange(7) - 3) / 2]))
