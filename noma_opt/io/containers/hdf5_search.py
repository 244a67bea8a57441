"""Collecting the arrays of an open HDF5 file without reading their values."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.containers.stored import (
    Index,
    StoredArray,
    numeric_array,
    require_searchable,
    require_unpackable,
)


class Hdf5Search:
    """What has been found in one file so far."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path = path
        self.file = file
        self.arrays: list[StoredArray] = []
        self.unreadable: list[tuple[str, str]] = []
        self.entries = 0

    def count(self, entries: int, depth: int) -> None:
        """Note that `entries` more are looked through, and stop at the limits."""
        self.entries += entries
        require_searchable(self.path, self.entries, depth)

    def add(self, name: str, dataset: Any, *, reverse: bool) -> None:
        """Keep `dataset` as the array `name`, with its axes reversed if `reverse`."""
        # A reference is kept rather than the dataset, since each open dataset holds a cache.
        reference = dataset.ref

        def read(index: Index) -> np.ndarray:
            source = self.file[reference]
            self._require_readable(name, source)
            return source[index[::-1]].T if reverse else source[index]

        shape = dataset.shape
        if shape is None:
            self.unreadable.append((name, "an empty array"))
        elif array := numeric_array(name, shape[::-1] if reverse else shape, dataset.dtype, read):
            self.arrays.append(array)
        else:
            self.unreadable.append((name, "text or other values that are not numbers"))

    def _require_readable(self, name: str, dataset: Any) -> None:
        import h5py

        if dataset.chunks is None:
            return
        size = math.prod(dataset.chunks) * dataset.dtype.itemsize
        require_unpackable(f"Each chunk of {name} in {self.path}", size, "Save it with smaller chunks.")
        settings = dataset.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{name} in {self.path} is compressed with the HDF5 plug-in {code}, which is not "
                    "installed. Save it with gzip compression or none."
                )
