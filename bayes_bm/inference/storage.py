"""The saved fit: one netCDF file that ArviZ opens, with no pickle and no policyholder's data.

The groups ``posterior``, ``sample_stats`` and any ``log_prior`` hold the draws. The root attribute
``bayes_bm_format`` is the format's version, and ``bayes_bm_record`` is JSON for the rest.
"""

import hashlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_bm.errors import FitFileError
from bayes_bm.files.output import atomic_path
from bayes_bm.inference.pymc.trace import Trace

FIT_FORMAT = 4
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_fit(
    posterior: xr.Dataset, idata: xr.DataTree, saved: dict[str, Any], path: str | os.PathLike[str]
) -> None:
    """Write the file whole or not at all."""
    text, tree = json.dumps(saved), _own_groups(idata, posterior)
    tree.attrs = {
        "bayes_bm_format": FIT_FORMAT,
        "bayes_bm_record": text,
        "bayes_bm_checksum": _checksum(text, tree),
    }
    # Built in memory, because HDF5 does not recover cleanly from a full disk.
    content = tree.to_netcdf(engine="h5netcdf")
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read_fit[R](
    path: str | os.PathLike[str], build: Callable[[dict[str, Any], xr.DataTree], R]
) -> R:
    """Return what ``build`` makes of a saved fit's record and draws. Nothing in the file is run."""
    tree = _open(Path(path))
    found = tree.attrs.get("bayes_bm_format")
    if not isinstance(found, int | np.integer):
        raise FitFileError(f"{path} is a netCDF file, but not a fit that bayes_bm saved.")
    if found > FIT_FORMAT:
        raise FitFileError(
            f"{path} has format {found}, from a newer bayes_bm; this release reads up to format "
            f"{FIT_FORMAT}. Upgrade bayes_bm."
        )
    try:
        text = tree.attrs["bayes_bm_record"]
        saved = json.loads(text)
        record = build(saved | {"format": found}, _own_groups(tree, tree["posterior"].to_dataset()))
        if tree.attrs["bayes_bm_checksum"] != _checksum(text, tree):
            raise ValueError("its contents do not match its checksum")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(path, error) from error
    return record


def _own_groups(tree: xr.DataTree, posterior: xr.Dataset) -> xr.DataTree:
    """Leave out whatever a user has added that could name a policyholder."""
    groups = {"posterior": posterior, "sample_stats": tree["sample_stats"].to_dataset()}
    if "log_prior" in tree.children:
        priors = tree["log_prior"].to_dataset()
        groups["log_prior"] = priors.drop_dims(set(priors.dims) - {"chain", "draw"})
    return Trace.from_dict(groups)


def _open(path: Path) -> xr.DataTree:
    try:
        with path.open("rb") as file:
            if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
                raise FitFileError(
                    f"{path} is not a saved fit. Give the file that fit.save() or "
                    "'bayes-bm fit' wrote."
                )
        content = path.read_bytes()
    except OSError as error:
        raise FitFileError(f"Cannot read the fit {path}: {error.strerror}.") from None
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf", phony_dims="sort") as tree:
            return tree.load()
    except Exception as error:  # HDF5 reports damage in many ways
        raise _damaged(path, error) from error


def _damaged(path: object, error: Exception) -> FitFileError:
    return FitFileError(
        f"{path} is truncated, damaged or altered ({error}). Restore a copy, or fit again."
    )


def _checksum(text: str, tree: xr.DataTree) -> str:
    digest = hashlib.sha256(text.encode())
    for group in (tree[name] for name in ("posterior", "log_prior") if name in tree.children):
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name].values, "<f8").tobytes())
    return digest.hexdigest()
