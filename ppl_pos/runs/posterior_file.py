"""A run's draws as a netCDF file."""

import sys
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl_pos.runs.folder import regular_file
from ppl_pos.runs.run_files import as_damage
from ppl_pos.runtime.checks import LARGE, ROUNDING, checked_array, require

if TYPE_CHECKING:
    import xarray as xr

POSTERIOR = "posterior.nc"

_BY_DRAW = ("posterior", "sample_stats", "log_likelihood", "log_prior")
_CONFIGURING_DASK = threading.Lock()


def write_posterior(posterior: "xr.DataTree", folder: Path) -> None:
    """Write posterior.nc by way of memory, since HDF5 does not recover from a full disk.

    Near a Dask client, xarray would ask the cluster for a lock on that memory, and fail.
    """
    dask = sys.modules.get("dask")
    with _CONFIGURING_DASK, dask.config.set(scheduler="sync") if dask else nullcontext():
        content = posterior.to_netcdf(engine="h5netcdf")
    (folder / POSTERIOR).write_bytes(content)


def read_posterior(folder: Path, chains: int, sentences: int) -> "xr.DataTree":
    with as_damage(folder):
        posterior = _read_netcdf(regular_file(folder / POSTERIOR))
        _check_draws(posterior, chains, sentences)
    return posterior


def _read_netcdf(path: Path) -> "xr.DataTree":
    import h5py
    import xarray as xr

    try:
        with h5py.File(path, "r") as file:
            _check_self_contained(file)
        with xr.open_datatree(path, engine="h5netcdf") as posterior:
            return posterior.load()
    except Exception as error:  # h5py, h5netcdf and xarray each have their own
        raise ValueError(f"{POSTERIOR} cannot be read: {error}") from error


def _check_self_contained(group: Any) -> None:
    """Refuse HDF5 that refers to other files, whose content would end up in a report."""
    import h5py

    fault = "it refers to another file"
    for name in group:
        require(isinstance(group.get(name, getlink=True), h5py.HardLink), fault)
        if isinstance(item := group[name], h5py.Group):
            _check_self_contained(item)
        else:
            require(not item.external and not item.is_virtual, fault)


def _check_draws(posterior: "xr.DataTree", chains: int, sentences: int) -> None:
    """Check the shapes and types of the draws. A program's own sites may hold even NaN."""
    arrays = {}
    for group, node in posterior.children.items():
        for name, draws in node.data_vars.items():
            arrays[f"{group}/{name}"] = draws.to_numpy()
            if group.removeprefix("warmup_") in _BY_DRAW:
                fits = draws.dims[:2] == ("chain", "draw") and draws.dtype.kind in "biufc"
                require(fits, f"'{group}/{name}' is not numbers by chain and draw")
    shape = checked_array(arrays, "sample_stats/lp", float, (chains, None)).shape
    for name in (name for name in arrays if name.startswith("posterior/")):
        require(arrays[name].shape[:2] == shape, f"'{name}' does not have the draws of 'lp'")
    if "warmup_sample_stats/lp" in arrays:
        checked_array(arrays, "warmup_sample_stats/lp", float, (chains, None))
    elif "warmup_sample_stats" in posterior.children:
        objectives = arrays.get("warmup_sample_stats/objective", np.empty(0))
        require(objectives.ndim == 2 and len(objectives) == chains, "its objectives are wrong")
    if "log_likelihood" in posterior.children:
        checked_array(arrays, "log_likelihood/words", float, (*shape, sentences), -LARGE, ROUNDING)
        require("posterior" in posterior.children, "'posterior' is missing")
