"""Reads data sets in the LIBSVM text format."""

import bz2
import codecs
import gzip
import io
import lzma
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.datasets import load_svmlight_file

_OPENERS: dict[str, Any] = {".xz": lzma.open, ".gz": gzip.open, ".bz2": bz2.open}
SOURCE = "Such sets come from https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/."


class DataError(Exception):
    """A data set is missing or cannot be read."""


class DataSet(NamedTuple):
    name: str
    X: Any  # CSR
    y: np.ndarray
    has_counts: bool = False  # as the sets in a folder named `counts` do

    @property
    def family(self) -> str:
        if self.has_counts:
            return "poisson"
        return "logistic" if len(np.unique(self.y)) <= 2 else "multinomial"

    @property
    def signs(self) -> np.ndarray:
        """Two classes as ±1."""
        if (count := len(np.unique(self.y))) != 2:
            raise DataError(f"{self.name} has {count} classes, but this benchmark needs two.")
        return np.where(self.y == self.y.max(), 1.0, -1.0)

    @property
    def classes(self) -> np.ndarray:
        """The labels as 0, 1, …, K − 1."""
        return np.unique(self.y, return_inverse=True)[1]

    @property
    def is_sparse(self) -> bool:
        """Whether under a tenth of its entries are set."""
        return self.X.nnz < 0.1 * np.prod(self.X.shape)

    @property
    def size(self) -> str:
        return "{:,} × {:,}".format(*self.X.shape)


def files_in(folder: Path) -> dict[str, Path]:
    """The data files in or below `folder`, by name."""
    if not folder.is_dir():
        raise DataError(f"{folder} is not a folder of LIBSVM files. {SOURCE}")
    paths = (p for p in sorted(folder.rglob("*")) if p.is_file() and not p.name.startswith("."))
    return {
        path.stem if path.suffix in _OPENERS else path.name: path
        for path in paths
        if path.suffix not in (".tsv", ".md")
    }


def load(folder: Path, name: str) -> DataSet:
    path = files_in(folder).get(name)
    if path is None:
        raise DataError(f"There is no data set {name} in {folder}. {SOURCE}")
    try:
        with _OPENERS.get(path.suffix, open)(path, "rb") as file:
            X, y = load_svmlight_file(io.BytesIO(as_plain_text(file.read())), zero_based="auto")
        if not X.nnz or not np.isfinite(X.data).all() or not np.isfinite(y).all():
            raise ValueError("it has no entries, or some that are not finite")
    except (OSError, EOFError, ValueError, lzma.LZMAError) as error:
        raise DataError(f"{path} cannot be read as LIBSVM text: {error}. {SOURCE}") from None
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # for liblinear
    return DataSet(name, X, y, path.parent.name == "counts")


def as_plain_text(raw: bytes) -> bytes:
    """Undoes what editors do to a text file: byte-order marks, UTF-16 and other line ends."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16").encode()
    return raw.removeprefix(codecs.BOM_UTF8).replace(b"\r", b"\n")


def correlated(seed: int, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """Columns whose neighbours correlate by 0.6, and a predictor that uses 20 of them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    used = rng.choice(columns, 20, replace=False)
    return np.asfortranarray(X), X[:, used] @ rng.normal(size=20) / 20**0.5, rng
