"""What `mode`, `append_dim` and `region` together ask of a store."""

import enum

from mgard_dask.errors import Option, OptionError, folded
from mgard_dask.settings.options import Options


class Mode(enum.Enum):
    """Each with the words that `mode` may be for it."""

    NEW = (None, "w-")
    REPLACE = ("w",)
    ADD = ("a", "a-")
    APPEND = (None, "a", "a-")
    REGION = (None, "r+", "a", "a-")


def mode_of(options: Options) -> Mode:
    mode, append_dim, region = (options.get(name) for name in ("mode", "append_dim", "region"))
    if folded(mode) == "w" and options.get("group"):
        fault = " replaces the whole store, and not just a ", Option("group"), ". Replace the group's steps with "
        raise OptionError(Option("mode", "w"), *fault, Option("region", "auto"), ".")
    if append_dim is not None and region is not None:
        raise OptionError(
            Option("append_dim"), " adds steps and ", Option("region"), " replaces them. Give one of the two."
        )
    possible = [Mode.NEW, Mode.REPLACE, Mode.ADD]
    if append_dim is not None or region is not None:
        possible = [Mode.APPEND if region is None else Mode.REGION]
    for kind in possible:
        if isinstance(mode, str | None) and folded(mode) in kind.value:
            return kind
    advice = " is not allowed here: use 'w-' (the default) for a new store, 'w' to replace one, or 'a' to add variables"
    raise OptionError(
        Option("mode", mode), advice, ". Leave it out with ", Option("append_dim"), " or ", Option("region"), "."
    )
