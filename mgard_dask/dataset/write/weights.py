"""The weights of a bound on means, as an array over a variable's coarsened dims."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mgard_dask.coding.bounds.mean import MeanBound
from mgard_dask.conventions.areas import cosine_of_latitude
from mgard_dask.dataset.inputs import Inputs
from mgard_dask.errors import Option, OptionError, suggest
from mgard_dask.settings.options import Asked, Options

_OPTION = Option(MeanBound.option)


def _cosine_of_latitude(dataset: xr.Dataset, dims: Sequence[str], label: str) -> xr.DataArray:
    if (cosine := cosine_of_latitude(dataset, dims)) is None:
        raise OptionError(_OPTION, f" has weights 'coslat', but {label!r} has no latitude. Name a variable of weights.")
    return xr.DataArray(cosine)


def weight_names(options: Options) -> set[str]:
    """The names that bounds on means give for their weights."""
    bounds = options.get(MeanBound.option, {}).values()
    return {bound.weights for bound in bounds if bound and isinstance(bound.weights, str)}


def with_weights(inputs: Inputs, label: str, asked: Asked, coarsened: Sequence[str]) -> Asked:
    """Return a variable's options with an array in place of whatever was given as the weights."""
    if not (mean := asked.get(MeanBound.option)):
        return asked
    dataset = inputs.with_inherited[inputs.places[label][0]]
    dims = [str(dim) for dim in inputs.variables[label].dims if dim in coarsened]
    return asked | {MeanBound.option: dataclasses.replace(mean, weights=_as_array(mean.weights, dataset, dims, label))}


def _as_array(given: Any, dataset: xr.Dataset, dims: Sequence[str], label: str) -> NDArray:
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    if isinstance(given, str) and given in dataset.variables:
        given = dataset[given]
    elif given is None or (isinstance(given, str) and given.lower() == "uniform"):
        given = 1.0
    elif isinstance(given, str):
        if given.lower() != "coslat":
            known = ["coslat", "uniform", *dataset.variables]
            raise OptionError(_OPTION, f" has weights {given!r}, which are unknown. {suggest(given, known)}")
        given = _cosine_of_latitude(dataset, dims, label)
    try:
        if isinstance(given, xr.DataArray):
            if not set(given.dims) <= set(dims):
                raise ValueError(f"they have dims {given.dims}")
            grid = xr.Dataset(coords={dim: dataset[dim].variable for dim in dims if dim in dataset.indexes})
            given = xr.align(given, grid, join="exact")[0].variable.set_dims(sizes).transpose(*dims).values
        if np.ndim(given) not in (0, len(dims)):  # Broadcasting would lay latitudes along longitudes.
            raise ValueError(f"they have shape {np.shape(given)}")
        weights = np.broadcast_to(np.asarray(given, np.float64), tuple(sizes.values()))
    except (ValueError, TypeError) as error:
        raise OptionError(
            "The weights of ",
            _OPTION,
            f" do not fit the grid {sizes} of {label!r}: {str(error).splitlines()[0]}. Give a DataArray on that grid.",
        ) from None
    weights = np.where(np.isnan(weights), 0.0, weights)  # Cell areas are often missing over land.
    if (weights < 0).any() or not 0 < weights.sum() < np.inf:
        raise OptionError("The weights of ", _OPTION, f" for {label!r} must be finite, not negative and not all zero.")
    return weights
