"""The file format of a saved fit. docs/file-format.md describes it."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import xarray as xr

from bayesmort.components.spec import from_plain, to_plain
from bayesmort.data.mortality import MortalityData, from_dataset, to_dataset
from bayesmort.data.text import FilePath
from bayesmort.errors import DataError

FORMAT_VERSION = 1


def write(path: FilePath, model: Any, data: MortalityData, idata: xr.DataTree) -> None:
    """Write beside the target and then rename, so that a failure leaves an old file whole."""
    target, tree = Path(path), idata.copy()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: create the folder {target.parent}.")
    tree["data"] = to_dataset(data)
    tree.attrs = idata.attrs | {
        "format_version": FORMAT_VERSION,
        "model": json.dumps(to_plain(model)),
    }
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        tree.to_netcdf(draft, engine="h5netcdf")
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: FilePath) -> tuple[Any, MortalityData, xr.DataTree]:
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(
            f"{file.name} is truncated, damaged or not a saved fit ({error}). "
            "Copy the file again, or refit."
        ) from None
    version = tree.attrs.pop("format_version", None)
    if version is None:
        raise DataError(f"{file.name} is not a saved fit: it has no format version.")
    if str(version) != str(FORMAT_VERSION):
        raise DataError(
            f"{file.name} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "bayesmort reads. Upgrade bayesmort."
        )
    try:
        model = from_plain(json.loads(tree.attrs.pop("model")))
        data = from_dataset(tree["data"].to_dataset())
        for group in ("posterior", "sample_stats"):
            if group not in tree.children:
                raise KeyError(group)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"Cannot load the fit in {file.name}: {error!s}.") from None
    return model, data, tree.drop_nodes("data")
