"""Puts a compression job together from flags and a config file, and runs it."""

import contextlib
import dataclasses
import functools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import click

from mgard_dask.cli import flags, values
from mgard_dask.cli.console import current_session, print_json, print_report
from mgard_dask.cli.paths import NETCDF_SUFFIXES, UNWRITTEN_SUFFIXES, refuse_overlap, refuse_suffix
from mgard_dask.cli.selection import only_variables, parse_steps
from mgard_dask.dataset.inputs import Data, Inputs
from mgard_dask.dataset.tables import printable
from mgard_dask.dataset.write.compress import compress, target_for
from mgard_dask.dataset.write.create import create
from mgard_dask.dataset.write.estimate import estimate, plan
from mgard_dask.errors import Option, OptionError, folded, unknown_name
from mgard_dask.files.open import bytes_of, expand_inputs, open_sources
from mgard_dask.settings.options import OTHERS, Options, named_by
from mgard_dask.settings.table import KEYWORDS, Form
from mgard_dask.settings.text import InFile
from mgard_dask.store.objects import Objects

_LIKE_A_BOUND = re.compile(r"([^/]+=)?(0?\.\d+|\d(\.\d+)?e-\d+)")


def _ends(paths: Sequence[str], config: Mapping[str, Any], plain: Sequence[str]) -> tuple[Sequence[str], str]:
    for path in paths:
        if _LIKE_A_BOUND.fullmatch(path) and not os.path.exists(path):
            raise click.UsageError(
                f"{path!r} looks like a bound, not a path. Write t2m=0.1,u=0.5 or 1,0.1 without spaces."
            )
    inputs, output = config.get("inputs", ()), config.get("output")
    if len(paths) == 1 and output is not None and not inputs:
        inputs = paths
    elif paths:
        inputs, output = paths[:-1] or inputs, paths[-1]
    if (not inputs or output is None) and (taken := set(plain) - {OTHERS}):
        raise click.UsageError(f"--plain took {min(taken)!r} for a variable. Put a bare --plain after the paths.")
    if not inputs or output is None:
        raise click.UsageError("Give at least one input and then the output, or a --config that names them.")
    return inputs, output


def _overridden(config: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config with the flags overriding it. Bounds and the tile are merged by name later, in `_keywords`."""
    given = {key: value for key, value in given.items() if value not in (None, ())}
    displaced: set[str] = set()
    if "scheduler" in given:
        displaced |= set(flags.CLUSTER_KEYS)
    if "workers" in given:
        displaced |= {"scheduler", "cluster"}
    if given.keys() & {"mode", "overwrite", "append_dim", "region"}:
        displaced |= {"mode", "overwrite"}
    storage = config.get("storage_options", {}) | given.get("storage_options", {})
    return {key: value for key, value in config.items() if key not in displaced} | given | {"storage_options": storage}


def _mode(settings: Mapping[str, Any]) -> str | None:
    mode = folded(settings.get("mode"))
    if not settings.get("overwrite"):
        return mode
    if mode not in (None, "w") or settings.keys() & {"append_dim", "region"}:
        raise click.UsageError(
            "--overwrite replaces the store, so it does not go with --append-dim, --region or another --mode."
        )
    return "w"


def _opened_bound(stack: contextlib.ExitStack, output: str, storage: Mapping[str, Any], bound: InFile) -> Any:
    refuse_overlap(output, [bound.path])
    inputs = Inputs(data := open_sources([bound.path], storage_options=storage))
    stack.callback(data.close)
    if bound.name not in inputs.variables:
        raise unknown_name("abs_error", bound.name, f"variable of {bound.path}", inputs.variables)
    group, name = inputs.places[bound.name]
    return inputs.with_inherited[group][name]


def _with_files_opened(bound: Any, opened: Callable[[InFile], Any]) -> Any:
    if isinstance(bound, dict):
        return {name: _with_files_opened(each, opened) for name, each in bound.items()}
    return opened(bound) if isinstance(bound, InFile) else bound


def _keywords(
    inputs: Inputs,
    known: Sequence[str],
    config: Mapping[str, Any],
    given: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the keywords for `compress`, other than its region.

    `known` includes the variables that --variables left out, since a config file may have bounds for those.
    """

    def is_left_out(name: str | None) -> bool:
        return name is not None and bool(named_by(name, known)) and not named_by(name, inputs.variables)

    dims, keywords = {str(dim) for own in inputs.dims.values() for dim in own}, dict[str, Any]()
    for option in KEYWORDS.keys() & settings.keys():
        row, value = KEYWORDS[option], settings[option]
        if row.form is Form.BY_VARIABLE:
            flagged = values.by_name(option, given[option], known, row.read)
            if left_out := list(filter(is_left_out, flagged)):
                raise OptionError(
                    Option(option), f" names {left_out[0]!r}, which --variables leaves out. Add it there."
                )
            merged = flagged if None in flagged else config.get(option, {}) | flagged
            keywords[option] = {name: bound for name, bound in merged.items() if not is_left_out(name)}
        elif row.form is Form.BY_DIM:
            flagged = values.by_name(option, given[option], dims, row.read)
            if None in flagged:
                raise ValueError(
                    f"--{option} {flagged[None]} names no dimension. Write DIM=N, such as lat=256,lon=256."
                )
            keywords[option] = config.get(option, {}) | flagged
        elif row.form is Form.ALL_OR_NAMES:
            names = values.names(value, known)
            if OTHERS in names and (unknown := [name for name in names if not named_by(name, known)]):
                raise unknown_name(option, unknown[0], "variable", known)
            keywords[option] = OTHERS in names or [name for name in names if not is_left_out(name)]
        elif row.form is Form.NAMES:
            names = values.names(value, dims)
            keywords[option] = None if [name.lower() for name in names if name not in dims] == ["auto"] else names
        elif row.form is Form.SWITCH:
            keywords[option] = value
        elif row.form is Form.VALUE:
            try:
                keywords[option] = row.read(value)
            except ValueError as error:
                raise OptionError(Option(option), f": {error}.") from None
    return keywords | {"mode": _mode(settings)}


def _rehearse(data: Data, keywords: Mapping[str, Any], settings: Mapping[str, Any], as_json: bool) -> None:
    if keywords.keys() & {"append_dim", "region"}:
        raise click.UsageError("--dry-run plans a new store, so it does not go with --append-dim or --region.")
    cluster = flags.cluster_of(settings)
    script = None if cluster.cluster is None else cluster.job_script()
    # Tiles depend on the workers' memory, but a dry run must not submit batch jobs.
    with contextlib.nullcontext() if script else cluster.started(current_session().debug):
        planned = plan(data, keywords)
    result = estimate(planned)
    if as_json:
        print_json(result.to_dict() | ({"job_script": script} if script else {}))
        return
    click.echo(repr(result))
    if script:
        click.echo(f"Workers with little memory get smaller tiles. Each job would submit:\n\n{script.rstrip()}")


def _refuse_early(data: Data, output: Objects, keywords: Mapping[str, Any]) -> None:
    """Check the options and the target before starting a cluster, which may wait for hours in a queue."""
    options = Options.parse(keywords)
    if target_for(output, Inputs(data), options).committed is None:
        plan(data, keywords)


class _Job(NamedTuple):
    data: Data
    files: Sequence[str]
    output: str
    for_output: Mapping[str, Any] | None  # Its storage options.
    keywords: dict[str, Any]
    settings: dict[str, Any]


@contextlib.contextmanager
def _opened_job(paths: Sequence[str], config_path: str | None, given: Mapping[str, Any]) -> Iterator[_Job]:
    config = {}
    if config_path is not None:
        from mgard_dask.cli.config import read_config

        config = read_config(config_path)
        current_session().hide(config.get("storage_options"))
    patterns, output = _ends(paths, config, given["plain"])
    settings = _overridden(config, given)
    storage = settings["storage_options"]
    for_output = flags.storage_for(output, storage, patterns)
    files = expand_inputs(patterns, storage)
    refuse_overlap(output, [*files, *filter(os.path.exists, [settings.get("mesh", "")])])
    refuse_suffix(output, NETCDF_SUFFIXES + UNWRITTEN_SUFFIXES, "compress writes a Zarr store. End it in .zarr")
    with open_sources(files, concat_dim=settings.get("concat_dim"), storage_options=storage) as everything:
        data = only_variables(everything, settings.get("variables", ()))
        group = settings.get("group", "").strip("/")
        keywords = _keywords(Inputs(data, group), list(Inputs(everything, group).variables), config, given, settings)
        with contextlib.ExitStack() as stack:
            if "abs_error" in keywords:
                opened = functools.cache(functools.partial(_opened_bound, stack, output, storage))
                keywords["abs_error"] = _with_files_opened(keywords["abs_error"], opened)
            yield _Job(data, files, output, for_output, keywords, settings)


def run_compress(
    paths: Sequence[str], config_path: str | None, given: Mapping[str, Any], dry_run: bool, as_json: bool
) -> None:
    with _opened_job(paths, config_path, given) as (data, files, output, for_output, keywords, settings):
        if "region" in settings:
            keywords["region"] = parse_steps(settings["region"], output, for_output)
        if dry_run:
            _rehearse(data, keywords, settings, as_json)
            return
        if flags.cluster_of(settings).is_distributed:
            _refuse_early(data, Objects(output, for_output), keywords)
        with flags.running(settings):
            again = "again." if "region" in settings else "with --resume to go on from what was written."
            current_session().advice = f"Run the same command {again}"
            report = compress(data, output, storage_options=for_output, **keywords)
    print_report(dataclasses.replace(report, input_bytes=bytes_of(files, settings["storage_options"])), as_json)


def run_create(paths: Sequence[str], config_path: str | None, given: Mapping[str, Any]) -> None:
    """A job file may be shared with the jobs that fill the store, so its region is passed over."""
    with _opened_job(paths, config_path, given) as job, flags.running(job.settings):
        if "append_dim" in job.keywords:
            raise click.UsageError("create writes a new store, so it does not go with append_dim.")
        create(job.data, job.output, storage_options=job.for_output, **job.keywords)
    click.echo(printable(f"Created {Objects(job.output, job.for_output).name}. Fill it with compress --region auto."))
