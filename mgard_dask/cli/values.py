"""Reads the text of flags that hold lists of names, or values by name."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from mgard_dask.errors import Option, OptionError

ByName = dict[str | None, Any]  # None stands for all variables that are not named.


def _any_of(known: Iterable[str]) -> str:
    """Return regex alternatives for the known names, longest first. This lets a name contain ',' or '='."""
    return "".join(f"{re.escape(name)}|" for name in sorted(known, key=len, reverse=True))


def names(texts: Iterable[str], known: Collection[str]) -> list[str]:
    """The names in repeated flags and comma lists."""
    pattern = re.compile(rf"(?:^|,)\s*?({_any_of(known)}[^,\s][^,]*?)\s*(?=,|$)")
    return list(dict.fromkeys(name for text in texts for name in pattern.findall(text)))


def assignments(texts: Iterable[str], known: Collection[str]) -> Iterator[tuple[str | None, str]]:
    """Yield the (name, value) pairs in texts such as "a=1,2,b=3". A value before any name gets the name None."""
    pattern = re.compile(rf"(?:^|,)\s*?({_any_of(known)}[^,=\s][^,=]*?)\s*=(?![^,]*=)")
    for text in texts:
        first, *rest = pattern.split(text)
        if first or not rest:
            yield None, first
        yield from zip(rest[::2], rest[1::2], strict=True)


def by_name(option: str, texts: Iterable[str], known: Collection[str], read: Callable[[str], Any]) -> ByName:
    """Parse NAME=VALUE flags into a mapping. Repeating a name extends its list, so tiers may come in several flags."""
    joined: dict[str | None, str] = {}
    for name, text in assignments(texts, known):
        joined[name] = f"{joined[name]},{text}" if name in joined else text
    try:
        return {name: read(text) for name, text in joined.items()}
    except ValueError as error:
        raise OptionError(Option(option), f": {error}.") from None


def storage_options(texts: Iterable[str]) -> dict[str, Any]:
    """Parse JSON objects and KEY=VALUE pairs. Errors never quote the text, which may hold credentials."""
    options: dict[str, Any] = {}
    for text in texts:
        key, sign, value = text.partition("=")
        try:
            if text.lstrip().startswith("{"):
                options |= json.loads(text)
            elif not sign or not key:
                raise ValueError
            elif value.lower() in ("true", "false"):
                options[key] = value.lower() == "true"
            else:
                options[key] = json.loads(value) if value.startswith("{") else value
        except ValueError:
            raise ValueError(
                """--storage-options takes KEY=VALUE or a JSON object, such as anon=true or '{"anon": true}'."""
            ) from None
    return options
