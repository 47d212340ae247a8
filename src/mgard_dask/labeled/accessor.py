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
