"""The commands that look after a store: `info`, `verify` and `repair`."""

import contextlib
from typing import Any

import click

import mgard_dask
from mgard_dask.cli import flags
from mgard_dask.cli.console import print_json, print_report


@click.command(short_help="Show shapes, bytes and guaranteed errors.")
@click.argument("store")
@flags.storage
@flags.as_json
@flags.messages
def info(store: str, storage_options: dict[str, Any], as_json: bool) -> None:
    """Show shapes, bytes and guaranteed errors for each variable, level and tier of STORE."""
    described = mgard_dask.info(store, storage_options=storage_options)
    if as_json:
        print_json(described.to_dict())
    else:
        click.echo(repr(described))


@click.command(short_help="Check a store's checksums and, given its source, its errors.")
@click.argument("store")
@click.argument("more", nargs=-1, metavar="[--against IN...]")
@click.option("--against", multiple=True, metavar="IN...", help="The source: measure the true errors too.")
@click.option("--variables", multiple=True, metavar="NAME,...", help="Compare only these variables of the source.")
@click.option("--group", metavar="PATH", help="The group of the store that the source went to.")
@flags.concat_dim
@flags.storage
@flags.cluster
@flags.as_json
@flags.messages
def verify(
    store: str,
    more: tuple[str, ...],
    against: tuple[str, ...],
    variables: tuple[str, ...],
    group: str | None,
    concat_dim: str | None,
    storage_options: dict[str, Any],
    as_json: bool,
    **cluster: Any,
) -> None:
    """Check every checksum and record of STORE. Damaged tiles are listed, and the exit status is then 1."""
    from mgard_dask.cli.selection import only_variables
    from mgard_dask.dataset.inputs import Inputs
    from mgard_dask.errors import warn
    from mgard_dask.files.open import open_sources

    if not against and (more or variables or group or concat_dim):
        raise click.UsageError("One store is checked at a time. To compare it with its source, add --against IN...")
    inputs = [*against, *more]  # The shell turns --against *.nc into one value and further arguments.
    for_store = flags.storage_for(store, storage_options, inputs)
    with contextlib.ExitStack() as stack:
        source = None
        if inputs:
            opened = open_sources(inputs, concat_dim=concat_dim, storage_options=storage_options)
            stack.callback(opened.close)
            source = only_variables(opened, variables)
        with flags.running(cluster):
            report = mgard_dask.verify(store, source, group=group, storage_options=for_store)
    print_report(report, as_json)
    given = Inputs(source, (group or "").strip("/")).variables if source is not None else {}
    others = [repr(label) for label in report.variables if label not in given]
    if given and others:
        warn(f"The source lacks {', '.join(others)}, so the errors shown for those are the ones measured at writing.")
    if not as_json:
        is_compared = len(others) < len(report.variables)
        click.echo("The store is whole" + ", and its bounds hold against the source" * is_compared + ".")


@click.command(short_help="Write lost or overwritten metadata again.")
@click.argument("store")
@flags.storage
@flags.messages
def repair(store: str, storage_options: dict[str, Any]) -> None:
    """Write the metadata of STORE again from its manifest, and upgrade it. It needs no source, and touches no data."""
    for key in (keys := mgard_dask.repair(store, storage_options=storage_options)):
        click.echo(f"Wrote {key}")
    click.echo("The metadata is whole again." if keys else "The metadata was whole.")
