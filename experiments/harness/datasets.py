"""Public data sets as float64 `(features, targets)`. Two classes are labelled ±1.

docs/experiments.md credits each one.
"""

import gzip
import io
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.harness import extras
from experiments.harness.downloads import Source, fetch, find
from experiments.harness.errors import InputError

_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases"
_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"
_ZALANDO = "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion"
_CIFAR_ARRAYS = "cifar10_airplane_automobile.npz"
_DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")

SOURCES = {
    "a9a": Source(
        f"{_LIBSVM}/a9a",
        "sha256:f5d5ffd8d865ff41328e7ee043e4b020816914ff6843ff15b98905ddbedce906",
    ),
    "australian": Source(
        f"{_UCI}/statlog/australian/australian.dat",
        "sha256:3abe5af151afa50b999a9ba21cbc884e80d80a4050b716cf88b34a2e6ecb731c",
    ),
    "breast_cancer": Source(
        f"{_UCI}/breast-cancer-wisconsin/breast-cancer-wisconsin.data",
        "sha256:402c585309c399237740f635ef9919dc512cca12cbeb20de5e563a4593f22b64",
    ),
    "cifar10": Source(
        "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
        "sha256:c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
    ),
    "fashion_mnist_images": Source(
        f"{_ZALANDO}/train-images-idx3-ubyte.gz", "md5:8d4fb7e6c68d591d4c3dfef9ec88bf0d"
    ),
    "fashion_mnist_labels": Source(
        f"{_ZALANDO}/train-labels-idx1-ubyte.gz", "md5:25c81989df183df01b3e8a0aad5dffbe"
    ),
    "heart_scale": Source(
        f"{_LIBSVM}/heart_scale",
        "sha256:5defa0a4c4c5bdaf3f55ae3828310252e8565c13ee37ce279e0b86d82e7f4ce9",
    ),
    "ionosphere": Source(
        "https://archive.ics.uci.edu/static/public/52/ionosphere.zip",
        "sha256:4d218ece62756c99659011a13052d06464f13cb2b3d0410ce2aef16de1403860",
    ),
    "monks1": Source(
        f"{_UCI}/monks-problems/monks-1.train",
        "sha256:d9c328b6f0e095ab10f7bc8468f1d2141f3d08be73e665c3bf0a62994c922606",
    ),
}


class Dataset(NamedTuple):
    """`features` is a NumPy array, or a SciPy CSR matrix for the LIBSVM sets."""

    features: Any
    targets: np.ndarray


def standardized(data: Dataset) -> Dataset:
    """Gives each column mean 0 and variance 1. A constant column becomes 0."""
    varies = np.ptp(data.features, axis=0) > 0
    centered = (data.features - data.features.mean(axis=0)) * varies
    return Dataset(centered / np.where(varies, centered.std(axis=0), 1), data.targets)


def even_against_odd(data: Dataset) -> Dataset:
    """Turns class numbers into two classes."""
    return Dataset(data.features, _signs(data.targets % 2 == 0))


def boston() -> Dataset:
    """Boston housing, 506 × 13, raw. One column derives from race: for the paper's figures only."""
    return Dataset(*extras.load("mlxtend.data").boston_housing_data())


def diabetes() -> Dataset:
    """Diabetes progression, 442 × 10, with centred columns of norm 1."""
    return Dataset(*extras.load("sklearn.datasets").load_diabetes(return_X_y=True))


def digits() -> Dataset:
    """Handwritten digits, 1,797 × 64 pixels in [0, 1], with classes 0 to 9."""
    pixels, classes = extras.load("sklearn.datasets").load_digits(return_X_y=True)
    return Dataset(pixels / 16, classes)


def mnist_5k() -> Dataset:
    """Part of MNIST, 5,000 × 784 pixels in [0, 1], with classes 0 to 9."""
    pixels, classes = extras.load("mlxtend.data").mnist_data()
    return Dataset(pixels / 255, classes)


def australian() -> Dataset:
    """Statlog Australian credit approval, 690 × 14."""
    table = np.loadtxt(fetch(SOURCES["australian"]))
    return Dataset(table[:, :-1], _signs(table[:, -1] == 1))


def breast_cancer() -> Dataset:
    """Wisconsin breast cancer, 699 × 9. The 16 missing cells hold their column's median."""
    table = np.genfromtxt(fetch(SOURCES["breast_cancer"]), delimiter=",")
    features = table[:, 1:-1]
    filled = np.where(np.isnan(features), np.nanmedian(features, axis=0), features)
    return Dataset(filled, _signs(table[:, -1] == 4))


def ionosphere() -> Dataset:
    """Ionosphere radar returns, 351 × 33: the all-zero second column is left out."""
    name = "ionosphere.data"
    path = find(name) or fetch(SOURCES["ionosphere"])
    with _reading(path):
        if path.name == name:
            text = path.read_text()
        else:
            with zipfile.ZipFile(path) as archive:
                text = archive.read(name).decode()
        table = np.loadtxt(io.StringIO(text), delimiter=",", dtype=str).reshape(351, 35)
        return Dataset(
            np.delete(table[:, :-1], 1, axis=1).astype(float), _signs(table[:, -1] == "g")
        )


def monks1() -> Dataset:
    """The training set of the first MONK's problem, 124 × 6."""
    table = np.loadtxt(fetch(SOURCES["monks1"]), usecols=range(7))
    return Dataset(table[:, 1:], _signs(table[:, 0] == 1))


def a9a() -> Dataset:
    """LIBSVM's binarised Adult census data, 32,561 × 123, sparse."""
    return Dataset(*extras.load("sklearn.datasets").load_svmlight_file(fetch(SOURCES["a9a"])))


def heart_scale() -> Dataset:
    """LIBSVM's scaled Statlog heart data, 270 × 13, sparse."""
    return Dataset(
        *extras.load("sklearn.datasets").load_svmlight_file(fetch(SOURCES["heart_scale"]))
    )


def cifar10() -> Dataset:
    """CIFAR-10's training airplanes (−1) and automobiles (+1), 10,000 × 3,072 pixels in [0, 1]."""
    return _read_cifar(find(_CIFAR_ARRAYS) or fetch(SOURCES["cifar10"]))


def local_cifar10() -> Dataset | None:
    """The same if it is on this machine. It is never downloaded."""
    path = find(_CIFAR_ARRAYS) or find(SOURCES["cifar10"].name)
    return _read_cifar(path) if path else None


def fashion_mnist() -> Dataset:
    """Fashion-MNIST's training set, 60,000 × 784 pixels in [0, 1], with classes 0 to 9."""
    pixels = _idx_array(SOURCES["fashion_mnist_images"], (60_000, 784), header_bytes=16)
    classes = _idx_array(SOURCES["fashion_mnist_labels"], (60_000,), header_bytes=8)
    return Dataset(pixels / 255, classes.astype(int))


def _read_cifar(path: Path) -> Dataset:
    with _reading(path):
        pixels, classes = (_cifar_arrays if path.suffix == ".npz" else _cifar_archive)(path)
        kept = classes < 2
        return Dataset(pixels[kept] / 255, _signs(classes[kept] == 1))


def _cifar_arrays(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with path.open("rb") as file, np.load(file) as arrays:
        return arrays["images"].transpose(0, 3, 1, 2).reshape(-1, 3072), arrays["labels"]


def _cifar_archive(path: Path) -> tuple[np.ndarray, np.ndarray]:
    batches = {}
    with tarfile.open(path) as archive:
        for member in archive:
            if "data_batch_" in member.name and (file := archive.extractfile(member)):
                batches[member.name] = np.frombuffer(file.read(), np.uint8).reshape(-1, 1 + 3072)
    records = np.concatenate([batches[name] for name in sorted(batches)])
    return records[:, 1:], records[:, 0]


def _idx_array(source: Source, shape: tuple[int, ...], header_bytes: int) -> np.ndarray:
    # Debian recompresses these files, so a local copy is checked by gzip's own checksum.
    path = find(source.name, _DEBIAN_FASHION_MNIST) or fetch(source)
    with _reading(path), gzip.open(path) as file:
        return np.frombuffer(file.read(), np.uint8, offset=header_bytes).reshape(shape)


def _signs(positive: np.ndarray) -> np.ndarray:
    return np.where(positive, 1.0, -1.0)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Names the file when one that has no pinned hash turns out to be damaged."""
    try:
        yield
    except (OSError, EOFError, LookupError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}). Replace it or remove it.") from error
