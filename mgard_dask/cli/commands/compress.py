"""The `compress` and `create` commands."""

from typing import Any

import click

from mgard_dask.cli import flags
from mgard_dask.settings.options import OTHERS
from mgard_dask.settings.table import KEYWORDS, Form, Keyword

_CLICK_SETTINGS: dict[Form, dict[str, Any]] = {
    Form.VALUE: {},
    Form.SWITCH: {"is_flag": True, "default": None},
    Form.ALL_OR_NAMES: {"is_flag": False, "flag_value": OTHERS, "multiple": True},
}


def _flag(row: Keyword) -> flags.Decorator:
    settings = _CLICK_SETTINGS.get(row.form, {"multiple": True})
    return click.option(f"--{row.name.replace('_', '-')}", metavar=row.metavar, help=row.help, **settings)


_shared = flags.together(
    click.argument("paths", nargs=-1, metavar="IN... OUT"),
    *(_flag(row) for row in KEYWORDS.values() if row.is_for_create),
    click.option("--overwrite", is_flag=True, default=None, help="Replace an existing store. The same as --mode w."),
    flags.variables,
    flags.concat_dim,
    click.option("--config", metavar="FILE", help="A YAML job file. Flags override it."),
    flags.storage,
    flags.cluster,
    flags.messages,
)


@click.command(short_help="Compress netCDF, GRIB or Zarr into a store.")
@_shared
@flags.together(*(_flag(row) for row in KEYWORDS.values() if not row.is_for_create))
@click.option("--dry-run", is_flag=True, help="Print the plan and an estimate of the size. Write nothing.")
@flags.as_json
def compress(paths: tuple[str, ...], config: str | None, dry_run: bool, as_json: bool, **given: Any) -> None:
    """Compress the files or globs IN into the store OUT, under at least one error bound.

    A bound is for all floating-point data variables, or with NAME= for one. Repeat the flag for several.
    A variable without a bound is stored losslessly.
    """
    from mgard_dask.cli.jobs import run_compress

    run_compress(paths, config, given, dry_run, as_json)


@click.command(short_help="Write a store that independent jobs can fill.")
@_shared
def create(paths: tuple[str, ...], config: str | None, **given: Any) -> None:
    """Write the store OUT with the coordinates and settings for IN, and with its steps unwritten.

    Any number of jobs can then fill it at once, each with `mgard-dask compress PART OUT --region auto`.
    """
    from mgard_dask.cli.jobs import run_create

    run_create(paths, config, given)
