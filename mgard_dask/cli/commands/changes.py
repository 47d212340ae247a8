"""The commands that change a store with no source: `update-attrs`, `drop`, `drop-tier` and `compact`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import mgard_dask
from mgard_dask.cli import flags, values
from mgard_dask.dataset.tables import printable
from mgard_dask.settings.text import number

if TYPE_CHECKING:
    from mgard_dask.store.format.manifest import Manifest


def _manifest(store: str, storage_options: dict[str, Any]) -> "Manifest":
    from mgard_dask.dataset.read.lazy import OpenStore

    return OpenStore(store, storage_options).manifest


def _names(texts: Sequence[str], manifest: "Manifest") -> list[str] | None:
    # An empty --variables "$NAME" must not mean all of them.
    return (values.names(texts, [entry.label for entry in manifest.variables]) or [""]) if texts else None


def _pair(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not key or not sign:
        raise click.UsageError(f"{text!r} is not KEY=VALUE. To remove an attribute, use --delete KEY.")
    return key, value


def _numbers(text: str) -> Any:
    import numpy as np

    parts = [part.strip() for part in text.split(",")]
    found = [int(part) if part.lstrip("+-").isdecimal() else number(part) for part in parts]
    return found[0] if len(found) == 1 else np.array(found)


@click.command("update-attrs", short_help="Set or delete attributes.")
@click.argument("store")
@click.argument("texts", nargs=-1, metavar="[KEY=TEXT]...")
@click.option("--number", multiple=True, metavar="KEY=N,...", help="Set an attribute to one or more numbers.")
@click.option("--delete", multiple=True, metavar="KEY", help="Remove an attribute.")
@click.option("--variable", metavar="NAME", help="Whose attributes. By default the dataset's own.")
@click.option("--group", metavar="PATH", help="For a store with groups.")
@flags.storage
@flags.messages
def update_attrs(
    store: str, texts: tuple[str, ...], number: tuple[str, ...], delete: tuple[str, ...], **options: Any
) -> None:
    """Set or delete attributes of STORE, or of one of its variables. No data is read or written."""
    attrs: dict[str, Any] = dict(map(_pair, texts)) | {key: _numbers(text) for key, text in map(_pair, number)}
    if not (attrs := attrs | dict.fromkeys(delete)):
        raise click.UsageError("Give KEY=TEXT, --number KEY=N or --delete KEY.")
    mgard_dask.update_attrs(store, attrs, **options)
    for key, value in attrs.items():
        click.echo(printable(f"Deleted {key}" if value is None else f"Set {key}"))


@click.command(short_help="Remove variables or steps.")
@click.argument("store")
@click.option("--variables", multiple=True, metavar="NAME,...", help="The variables to remove.")
@click.option(
    "--region", multiple=True, metavar="DIM=A:B", help="The steps from value A to B, or the positions DIM=[A:B]."
)
@click.option("--group", metavar="PATH", help="Only in this group, and those below it.")
@flags.storage
@flags.cluster
@flags.messages
def drop(
    store: str,
    variables: tuple[str, ...],
    region: tuple[str, ...],
    group: str | None,
    storage_options: dict[str, Any],
    **cluster: Any,
) -> None:
    """Remove, for good, whole variables of STORE or steps of all of them. Every other value stays as it is."""
    from mgard_dask.cli.selection import parse_steps

    before = _manifest(store, storage_options)
    steps = parse_steps(region, store, storage_options) if region else None
    with flags.running(cluster):
        mgard_dask.drop(store, _names(variables, before), steps, group=group, storage_options=storage_options)
    shapes = _manifest(store, storage_options).shapes()
    for entry in (entry for entry in before.variables if not entry.owner):
        if entry.label not in shapes:
            click.echo(printable(f"{entry.label}: removed"))
        for dim, old, new in zip(entry.dims, entry.array.shape, shapes.get(entry.label, ()), strict=False):
            if new != old:
                click.echo(printable(f"{entry.label}: {new} of {old} steps of {dim} remain"))


@click.command("drop-tier", short_help="Delete the finest precision tier, to free space.")
@click.argument("store")
@flags.variables
@flags.storage
@flags.messages
def drop_tier(store: str, variables: tuple[str, ...], storage_options: dict[str, Any]) -> None:
    """Delete, for good, the finest tier of each variable of STORE that has several. Nothing is recompressed."""
    names = _names(variables, _manifest(store, storage_options))
    for name, bound in mgard_dask.drop_tier(store, variables=names, storage_options=storage_options).items():
        click.echo(printable(f"{name}: the bound is now {bound:g}"))


@click.command(short_help="Sort time, join short tiles and free unused space.")
@click.argument("store")
@flags.storage
@flags.cluster
@flags.messages
def compact(store: str, storage_options: dict[str, Any], **cluster: Any) -> None:
    """Sort time in STORE, join its short tiles and free what is unused. It needs no source and changes no value."""

    def tiles() -> int:
        return sum(math.prod(array.tiling.counts) for _, array in _manifest(store, storage_options).compressed())

    before = tiles()
    with flags.running(cluster):
        mgard_dask.compact(store, storage_options=storage_options)
    click.echo("The store is compact." + f" Tiles: {before} before, and {tiles()} now." * bool(before))
