"""The `.mgard` accessor. Its methods import their work when called, so that registering it loads no Numba."""

from typing import Any

import xarray as xr


@xr.register_dataset_accessor("mgard")
@xr.register_datatree_accessor("mgard")
class Accessor:
    def __init__(self, data: Any) -> None:
        self._data = data

    def compress(self, store: Any, **options: Any) -> Any:
        """See `mgard_dask.compress`."""
        from mgard_dask.labeled.compress import compress

        return compress(self._data, store, **options)


@xr.register_dataarray_accessor("mgard")
class ArrayAccessor(Accessor):
    def decompose(self, dims: Any = None, **options: Any) -> Any:
        """See `mgard_dask.decompose`."""
        from mgard_dask.labeled.decompose import decompose

        return decompose(self._data, dims, **options)

    def plot_levels(self, store: Any, **options: Any) -> Any:
        """Draw the store's levels side by side, for the first slice of this array. Returns the Figure.

        Options: `levels` to draw, by default the six finest; `variable`, the name in the store if it is not this
        array's; `storage_options`.
        """
        from mgard_dask.labeled.plots import plot_levels

        return plot_levels(self._data, store, **options)

    def plot_error(self, store: Any, **options: Any) -> Any:
        """Draw the store minus this array, for the array's first slice. Returns the Figure.

        Options: `level` and `abs_error`, as in `open_dataset`; `variable`; `storage_options`.
        """
        from mgard_dask.labeled.plots import plot_error

        return plot_error(self._data, store, **options)

    def plot_sizes(self, bounds: Any = None, **options: Any) -> Any:
        """Draw the stored size against the absolute bound, estimated from a sample. Returns the Figure.

        By default `bounds` run from 1e-5 to 0.1 of the sample's range. Options: `projector`, `order`, `stencil`,
        `dims`, `levels` and `tile`, as in `compress`.
        """
        from mgard_dask.labeled.plots import plot_sizes

        return plot_sizes(self._data, bounds, **options)
