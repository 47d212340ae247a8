"""Error-bounded, progressive compression of climate arrays.

The names in `__all__`, the module `analysis` and the `.mgard` accessor are public. All else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

import mgard_dask.labeled.accessor  # noqa: F401
from mgard_dask.errors import StoreError

if TYPE_CHECKING:
    from mgard_dask.labeled.compress import compress
    from mgard_dask.labeled.decompose import decompose, open_decomposition, recompose
    from mgard_dask.labeled.information import info
    from mgard_dask.labeled.opening import open_dataset, progressive
    from mgard_dask.labeled.verification import verify
    from mgard_dask.store.buffers import decode, encode
    from mgard_dask.store.tiers import drop_tier

__all__ = [
    "StoreError",
    "compress",
    "decode",
    "decompose",
    "drop_tier",
    "encode",
    "info",
    "open_dataset",
    "open_decomposition",
    "progressive",
    "recompose",
    "verify",
]

# Loaded on first use: Numba, Dask and Zarr take a second to import.
_HOMES = {
    "labeled.compress": ("compress",),
    "labeled.decompose": ("decompose", "open_decomposition", "recompose"),
    "labeled.information": ("info",),
    "labeled.opening": ("open_dataset", "progressive"),
    "labeled.verification": ("verify",),
    "store.buffers": ("decode", "encode"),
    "store.tiers": ("drop_tier",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("mgard-dask")
    if name == "analysis":
        return importlib.import_module(f"{__name__}.analysis")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "analysis"]
