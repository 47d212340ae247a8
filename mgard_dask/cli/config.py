"""Parses a job file, whose keys are the flags of `compress`, its inputs and output, and a cluster."""

from collections.abc import Callable
from typing import Any

from mgard_dask.cli import values
from mgard_dask.cli.config_text import read_yaml
from mgard_dask.errors import suggest
from mgard_dask.settings import text
from mgard_dask.settings.options import OTHERS
from mgard_dask.settings.table import KEYWORDS, Form, Keyword


def _text(value: Any) -> str:
    if isinstance(value, bool):
        raise ValueError("YAML reads yes, no, on, off, true and false as switches. Put a name in quotes")
    if not isinstance(value, str | int | float):
        raise ValueError(f"it takes a single value, not {'an empty one' if value is None else 'a list or mapping'}")
    return str(value)


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict):
        raise ValueError("it takes a list, not a mapping. Bounds go under their own keys, as in abs_error: {t2m: 0.1}")
    return [_text(each) for each in (value if isinstance(value, list) else [value])]


def _count(value: Any) -> int:
    if (count := text.whole(_text(value))) < 1:
        raise ValueError(f"{count} is not 1 or more")
    return count


def _switch(value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise ValueError("it takes true or false")
    return str(value).lower() == "true"


def _all_or_names(value: Any) -> list[str]:
    return [OTHERS] * value if isinstance(value, bool) else _texts(value)


def _mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("it takes a mapping: indented lines of KEY: VALUE")
    return value


def _by_name(mapping: Any, read: Callable[[Any], Any]) -> dict[str, Any]:
    result = {}
    for name, value in _mapping(mapping).items():
        try:
            result[name] = read(value)
        except ValueError as error:
            raise ValueError(f"{name!r}: {error}") from None
    return result


def _region(value: Any) -> list[str]:
    """As the flag's texts."""
    return (
        [f"{dim}={steps}" for dim, steps in _by_name(value, _text).items()]
        if isinstance(value, dict)
        else _texts(value)
    )


def _cluster(value: Any) -> dict[str, Any]:
    """Parse the cluster section, whose counts may be quoted as elsewhere in the file. It is validated when used."""
    counts = _mapping(value).keys() & {"jobs", "cores", "processes"}
    return value | {key: int(value[key]) for key in counts if str(value[key]).isdecimal()}


def _bound(read: Callable[[str], Any]) -> Callable[[Any], values.ByName]:
    def parse(value: Any) -> values.ByName:
        if not isinstance(value, dict):
            return {None: read(",".join(_texts(value)))}
        by_name = _by_name(value, lambda each: read(",".join(_texts(each))))
        return {None if name == OTHERS else name: each for name, each in by_name.items()}

    return parse


def _reader(row: Keyword) -> Callable[[Any], Any]:
    """Single values and names stay text, as those of flags are."""
    if row.read is text.switch_or_path:
        return lambda value: str(value) if isinstance(value, bool) else _text(value)
    readers: dict[Form, Callable[[Any], Any]] = {
        Form.VALUE: _text,
        Form.SWITCH: _switch,
        Form.NAMES: _texts,
        Form.ALL_OR_NAMES: _all_or_names,
        Form.BY_VARIABLE: _bound(row.read),
        Form.BY_DIM: lambda value: _by_name(value, _count),
        Form.STEPS: _region,
    }
    return readers[row.form]


KEYS: dict[str, Callable[[Any], Any]] = {
    **{name: _reader(row) for name, row in KEYWORDS.items()},
    **dict.fromkeys(("inputs", "variables"), _texts),
    **dict.fromkeys(("output", "concat_dim"), _text),
    "overwrite": _switch,
    "storage_options": _mapping,
    "cluster": _cluster,
    **dict.fromkeys(("scheduler", "memory_limit"), _text),
    **dict.fromkeys(("workers", "threads"), _count),
}


def _settings(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise ValueError("it holds no settings. Write lines of KEY: VALUE, such as abs_error: 0.1")
    settings = {}
    for written, value in document.items():
        key = written.replace("-", "_").lower()
        if key not in KEYS:
            raise ValueError(f"the key {written!r} is unknown. {suggest(key, KEYS)}")
        if key in settings:
            raise ValueError(f"the key {key!r} appears twice")
        try:
            if value is None:  # Most often its entries have lost their indentation.
                raise ValueError("it has no value. Give one, or remove the key")
            settings[key] = KEYS[key](value)
        except ValueError as error:
            raise ValueError(f"{written}: {error}") from None
    return settings


def read_config(path: str) -> dict[str, Any]:
    try:
        return _settings(read_yaml(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}{'' if str(error)[-1] in '.?' else '.'}") from None
