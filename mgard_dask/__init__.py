"""Error-bounded, progressive compression of climate arrays.

The names in `__all__`, the modules `analysis` and `codecs`, and the `.mgard` accessor are public. All else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

import mgard_dask.accessor  # noqa: F401
from mgard_dask.errors import MgardWarning, StoreError

if TYPE_CHECKING:
    from mgard_dask.buffer.buffers import decode, encode
    from mgard_dask.dataset.advice.advise import advise
    from mgard_dask.dataset.change.attributes import update_attrs
    from mgard_dask.dataset.change.compact import compact
    from mgard_dask.dataset.change.drop import drop
    from mgard_dask.dataset.change.drop_tier import drop_tier
    from mgard_dask.dataset.change.repair import repair
    from mgard_dask.dataset.info import Info, info
    from mgard_dask.dataset.read.open import open_dataset, progressive
    from mgard_dask.dataset.report import Report
    from mgard_dask.dataset.verify import verify
    from mgard_dask.dataset.write.compress import compress
    from mgard_dask.dataset.write.create import create
    from mgard_dask.decomposition.api import decompose, open_decomposition, recompose
    from mgard_dask.decomposition.result import Decomposition

__all__ = [
    "Decomposition",
    "Info",
    "MgardWarning",
    "Report",
    "StoreError",
    "advise",
    "compact",
    "compress",
    "create",
    "decode",
    "decompose",
    "drop",
    "drop_tier",
    "encode",
    "info",
    "open_dataset",
    "open_decomposition",
    "progressive",
    "recompose",
    "repair",
    "update_attrs",
    "verify",
]

# These are imported on first use, because Numba, Dask and Zarr take a second to load.
_HOMES = {
    "buffer.buffers": ("decode", "encode"),
    "dataset.advice.advise": ("advise",),
    "dataset.change.attributes": ("update_attrs",),
    "dataset.change.compact": ("compact",),
    "dataset.change.drop": ("drop",),
    "dataset.change.drop_tier": ("drop_tier",),
    "dataset.change.repair": ("repair",),
    "dataset.info": ("Info", "info"),
    "dataset.read.open": ("open_dataset", "progressive"),
    "dataset.report": ("Report",),
    "dataset.verify": ("verify",),
    "dataset.write.compress": ("compress",),
    "dataset.write.create": ("create",),
    "decomposition.api": ("decompose", "open_decomposition", "recompose"),
    "decomposition.result": ("Decomposition",),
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
