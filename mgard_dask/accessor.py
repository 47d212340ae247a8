"""The `.mgard` accessor. Its methods import their work when called, so that registering it does not load Numba."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import xarray as xr
from numpy.typing import ArrayLike

from mgard_dask.settings.keywords import DEFAULT_PROJECTOR, CompressOptions, PerVariable, Region, Tiers

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from matplotlib.figure import Figure

    from mgard_dask.dataset.report import Report
    from mgard_dask.decomposition.result import Decomposition


def _arguments(names: dict[str, Any]) -> dict[str, Any]:
    """A method's arguments, from its `locals()` before it has assigned anything."""
    return {name: value for name, value in names.items() if name != "self"}


@xr.register_dataset_accessor("mgard")
@xr.register_datatree_accessor("mgard")
class Accessor:
    """Methods of mgard-dask on a Dataset or a DataTree."""

    def __init__(self, data: Any) -> None:
        self._data = data

    @overload
    def compress(self, store: Any, *, compute: Literal[True] = True, **options: Unpack[CompressOptions]) -> Report: ...
    @overload
    def compress(self, store: Any, *, compute: Literal[False], **options: Unpack[CompressOptions]) -> Delayed: ...
    @overload
    def compress(self, store: Any, *, compute: bool, **options: Unpack[CompressOptions]) -> Report | Delayed: ...
    def compress(
        self,
        store: Any,
        *,
        abs_error: PerVariable[Tiers | xr.DataArray] = None,
        range_rel_error: PerVariable[Tiers] = None,
        point_rel_error: PerVariable[float] = None,
        rms_error: PerVariable[float] = None,
        sobolev_error: PerVariable[tuple[float, float]] = None,
        mean_error: PerVariable[tuple[Any, float]] = None,
        exact: PerVariable[Sequence[float]] = None,
        thresholds: PerVariable[Sequence[float]] = None,
        plain: bool | str | Sequence[str] = False,
        projector: str = DEFAULT_PROJECTOR,
        order: int | str = "auto",
        stencil: str = "auto",
        dims: Sequence[str] | None = None,
        levels: int | None = None,
        tile: Mapping[str, int] | None = None,
        access: str = "auto",
        mesh: Any = "auto",
        group: str | None = None,
        mode: str | None = None,
        resume: bool = False,
        append_dim: str | None = None,
        region: Region | None = None,
        compute: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Report | Delayed:
        """Compress this object into a store, and report sizes and errors. `mgard_dask.compress` lists the options.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> ds = xr.Dataset({"t": (("y", "x"), np.linspace(270, 300, 1200).reshape(30, 40))})
        >>> ds.mgard.compress("t.zarr", abs_error=0.01)["t"].max_error <= 0.01
        True
        """
        arguments = _arguments(locals())
        from mgard_dask.dataset.write.compress import compress

        return compress(self._data, **arguments)


@xr.register_dataarray_accessor("mgard")
class ArrayAccessor(Accessor):
    """Methods of mgard-dask on a DataArray. The plots need the extra `plot`."""

    def decompose(
        self,
        dims: Hashable | Iterable[Hashable] | None = None,
        *,
        order: int | Sequence[int] | Mapping[Any, int] = 1,
        projector: str = "dg",
        levels: int | None = None,
        scheme: str = "mallat",
        subdomain: int | None = None,
        coords: bool | Mapping[Any, ArrayLike] = False,
        averaging: str = "weighted",
        mesh: Any = None,
    ) -> Decomposition:
        """The wavelet coefficients of this array along `dims`. `mgard_dask.decompose` lists the options.

        Examples
        --------
        >>> import xarray as xr
        >>> xr.DataArray([0.0, 3.0, 2.0], dims="x").mgard.decompose("x").coarse.values
        array([1., 3.])
        """
        arguments = _arguments(locals())
        from mgard_dask.decomposition.api import decompose

        return decompose(self._data, **arguments)

    def plot_levels(
        self,
        store: Any,
        *,
        levels: Sequence[int] | None = None,
        variable: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Figure:
        """Draw the first slice of this array as the store has it at several levels, side by side.

        Parameters
        ----------
        levels : the levels to draw, by default the six finest.
        variable : the name in the store, if it is not this array's.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> t = xr.DataArray(np.linspace(270, 300, 1200).reshape(30, 40), dims=("y", "x"), name="t")
        >>> report = t.mgard.compress("t.zarr", abs_error=0.01)
        >>> t.mgard.plot_levels("t.zarr", levels=[0, -1]).savefig("levels.png")
        """
        from mgard_dask.plot.figures import plot_levels

        return plot_levels(self._data, store, levels=levels, variable=variable, storage_options=storage_options)

    def plot_error(
        self,
        store: Any,
        *,
        level: int = -1,
        abs_error: float | None = None,
        variable: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Figure:
        """Draw the stored values minus this array, for the array's first slice.

        Parameters
        ----------
        level, abs_error : the level and the precision to read, as in `mgard_dask.open_dataset`.
        variable : the name in the store, if it is not this array's.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> t = xr.DataArray(np.linspace(270, 300, 1200).reshape(30, 40), dims=("y", "x"), name="t")
        >>> report = t.mgard.compress("t.zarr", abs_error=0.01)
        >>> t.mgard.plot_error("t.zarr").savefig("error.png")
        """
        arguments = _arguments(locals())
        from mgard_dask.plot.figures import plot_error

        return plot_error(self._data, **arguments)

    def plot_sizes(
        self,
        bounds: Sequence[float] | None = None,
        *,
        projector: str = "dg",
        order: int | str = "auto",
        stencil: str = "auto",
        dims: Sequence[str] | None = None,
        levels: int | None = None,
        tile: Mapping[str, int] | None = None,
    ) -> Figure:
        """Draw the stored size against the absolute bound, estimated from a sample.

        By default `bounds` run from 1e-5 to 0.1 of the sample's range. The keywords are those of `compress`.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> t = xr.DataArray(np.linspace(270, 300, 1200).reshape(30, 40), dims=("y", "x"), name="t")
        >>> t.mgard.plot_sizes([1, 0.1, 0.01]).savefig("sizes.png")
        """
        arguments = _arguments(locals())
        from mgard_dask.plot.figures import plot_sizes

        return plot_sizes(self._data, **arguments)
