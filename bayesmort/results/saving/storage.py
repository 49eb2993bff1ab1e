"""The file format of a saved fit. docs/file-format.md describes it."""

import io
import json
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.limits import MOST_EXPANSION
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.io.files import draft
from bayesmort.io.text import FilePath, as_path
from bayesmort.results.saving import migrations
from bayesmort.spec import from_plain, to_plain

FORMAT_VERSION = 3
_SMALL = 64 * 2**20  # bytes that any file may take in memory, however well it is compressed


@progress.step("Saving the fit")
def write(path: FilePath, model: Any, data: MortalityData, idata: xr.DataTree) -> None:
    """Write beside the target and then rename, so that a failure leaves an old file whole."""
    tree = idata.copy()
    tree["data"] = data.to_dataset()
    tree.attrs = idata.attrs | {
        "format_version": FORMAT_VERSION,
        "model": json.dumps(to_plain(model)),
    }
    with draft(path) as scratch:
        scratch.write_bytes(_image(tree))


def _image(tree: xr.DataTree) -> memoryview:
    """Make the file in memory, since HDF5 crashes the process when a write to the disk fails."""
    image = io.BytesIO()
    # Beside a Dask client, `to_netcdf` takes a lock on the cluster, which needs a file's name.
    with h5netcdf.File(image, "w") as file:
        for node in tree.subtree:
            group = file if node is tree else file.create_group(node.path)
            store = xr.backends.H5NetCDFStore(group, mode="w", lock=False)
            node.to_dataset(inherit=False).dump_to_store(store)
    return image.getbuffer()


@progress.step("Loading the fit")
def read(path: FilePath) -> tuple[Any, MortalityData, xr.DataTree]:
    """Return the model, the data and the draws of a saved fit of any format."""
    file = as_path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    try:
        _check_contents(file)
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            tree = opened.load()
    except DataError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise DataError(
            f"{file.name} is truncated, damaged or not a saved fit ({error}). "
            "Copy the file again, or refit."
        ) from None
    version = tree.attrs.pop("format_version", None)
    if version is None:
        raise DataError(f"{file.name} is not a saved fit: it has no format version.")
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise DataError(
            f"{file.name} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "bayesmort reads. Upgrade bayesmort."
        )
    try:
        for group in ("posterior", "sample_stats", "constant_data"):
            if group not in tree.children:
                raise KeyError(group)
        described = migrations.migrate(int(version), json.loads(tree.attrs.pop("model")), tree)
        model = from_plain(described)
        data = MortalityData.from_dataset(tree["data"].to_dataset())
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(f"Cannot load the fit in {file.name}: {error!s}.") from None
    return model, data, tree.drop_nodes("data")


def _check_contents(file: Path) -> None:
    """Before any array is read, refuse a file that claims far more than it stores."""
    allowed = max(_SMALL, MOST_EXPANSION * file.stat().st_size)
    with h5py.File(file, "r") as root:
        for size in _sizes(root, file.name, {root.id}):
            allowed -= size
            if allowed < 0:
                raise DataError(
                    f"{file.name} would take more than the limit of {MOST_EXPANSION} times its "
                    "size in memory, which no saved fit does. Copy the file again, or refit."
                )


def _sizes(group: h5py.Group, name: str, seen: set) -> Iterator[int]:
    """Yield the bytes that each array would take, and refuse external or repeated links."""
    for key in group:
        is_hard_link = isinstance(group.get(key, getlink=True), h5py.HardLink)
        part = group[key] if is_hard_link else None
        is_array = isinstance(part, h5py.Dataset)
        if part is None or part.id in seen or (is_array and (part.external or part.is_virtual)):
            raise DataError(
                f"{name} links {key!r} to data elsewhere, which no saved fit does. "
                "Copy the file again, or refit."
            )
        seen.add(part.id)
        if isinstance(part, h5py.Group):
            yield from _sizes(part, name, seen)
        elif is_array:
            # A chunk is unpacked whole, and small numbers may be widened to floats.
            yield max(part.size or 0, prod(part.chunks or ())) * max(part.dtype.itemsize, 8)
            if part.dtype.hasobject and part.size:  # labels, whose lengths the shape does not show
                yield from (len(part[index]) for index in np.ndindex(part.shape))
