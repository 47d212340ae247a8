"""Reads an option's value from the text of a flag or a job file. Its range is checked later, as a keyword's is."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number. Write it like 0.01 or 1e-3, without units") from None


def fraction(text: str) -> float:
    return number(text[:-1]) / 100 if text.endswith("%") else number(text)


def whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number") from None


def whole_or_auto(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else whole(text)
    except ValueError as error:
        raise ValueError(f"{error}, or auto") from None


def switch_or_path(text: str) -> bool | str:
    return {"false": False, "true": True}.get(text.lower(), text)


def _parts(text: str) -> list[str]:
    return [part.strip() for part in text.strip().strip("[]()").split(",")]


def each(read: Callable[[str], float]) -> Callable[[str], list[float]]:
    return lambda text: [read(part) for part in _parts(text)]


def single(read: Callable[[str], Any]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if "," in text:
            raise ValueError(f"{text!r} is several values, where one is allowed. Decimals take a point")
        return read(text.strip())

    return parse


class InFile(NamedTuple):
    """A variable of a file."""

    path: str
    name: str


def absolute_bound(text: str) -> list[float] | InFile:
    path, _, name = text.strip().rpartition(":")
    if path and name:
        return InFile(path, name)
    if os.path.exists(text):
        raise ValueError(f"{text!r} is a file. Name the variable in it that has the bounds, as in {text}:NAME")
    return each(number)(text)


def sobolev_bound(text: str) -> list[float]:
    if len(_parts(text)) != 2:
        raise ValueError(f"{text!r} is not S,TOLERANCE. Try 1,0.5")
    return each(number)(text)


def mean_bound(text: str) -> list[Any]:
    weights, _, tolerance = text.rpartition(",")
    if not weights.strip():
        raise ValueError(f"{text!r} is not WEIGHTS,TOLERANCE. Try coslat,0.001")
    return [weights.strip(), number(tolerance)]
