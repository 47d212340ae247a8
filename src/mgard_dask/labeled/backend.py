"""The "mgard" engine of xarray. xarray imports this module whenever it lists engines, so it stays light."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr
from xarray.backends import BackendEntrypoint

if TYPE_CHECKING:
    from mgard_dask.labeled.views import OpenStore


def _opened(store: Any, storage_options: Mapping[str, Any] | None) -> "OpenStore":
    from mgard_dask.labeled.views import OpenStore

    return store if isinstance(store, OpenStore) else OpenStore(store, storage_options)


class MgardBackend(BackendEntrypoint):
    description = "Open stores written by mgard-dask, at any level and precision"
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        try:
            with open(os.path.join(filename_or_obj, "zarr.json"), "rb") as root:
                return b'"mgard"' in root.read(256)
        except (OSError, ValueError):
            return False

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        level: int = -1,
        abs_error: float | Mapping[str, float] | None = None,
        upsample: bool = False,
        group: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        return _opened(filename_or_obj, storage_options).dataset(group, level, abs_error, upsample, drop_variables)

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        level: int = -1,
        abs_error: float | Mapping[str, float] | None = None,
        upsample: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> dict[str, xr.Dataset]:
        store = _opened(filename_or_obj, storage_options)
        return {
            f"/{group.path}": store.dataset(group.path, level, abs_error, upsample, drop_variables, inherit=False)
            for group in store.manifest.groups
        }

    def open_datatree(self, filename_or_obj: Any, *, drop_variables: Any = None, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(
            self.open_groups_as_dict(filename_or_obj, drop_variables=drop_variables, **options)
        )
