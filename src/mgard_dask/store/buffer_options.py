"""The settings of the single-buffer codec. Checking them loads no Numba."""

from dataclasses import dataclass

from mgard_dask.coding.settings import PROJECTORS, check_bound, check_choice, check_fraction


@dataclass(frozen=True, kw_only=True)
class BufferOptions:
    abs_error: float | None = None
    point_rel_error: float | None = None
    projector: str = "auto"

    def __post_init__(self) -> None:
        if self.abs_error is None and self.point_rel_error is None:
            raise ValueError("No error bound was given. Give abs_error or point_rel_error; 0 is lossless.")
        for name, check in (("abs_error", check_bound), ("point_rel_error", check_fraction)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        check_choice("projector", self.projector, (*PROJECTORS, "auto"))
