"""The public names, their signatures and examples, and where warnings point."""

import doctest
import inspect
import typing
import zipfile
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from hatchling.builders.wheel import WheelBuilder
from support import ROOT
from support.api import climate, run_python

import mgard_dask
from mgard_dask import accessor
from mgard_dask.server.app import page_files
from mgard_dask.settings.keywords import CompressOptions, CreateOptions
from mgard_dask.settings.table import KEYWORDS


def test_results_have_the_exported_types():
    store = {}
    assert isinstance(climate(1, 9, 9).mgard.compress(store, abs_error=1), mgard_dask.Report)
    assert isinstance(mgard_dask.info(store), mgard_dask.Info)
    assert isinstance(mgard_dask.decompose([1.0, 2.0, 4.0]), mgard_dask.Decomposition)
    assert issubclass(mgard_dask.MgardWarning, UserWarning)
    assert all(getattr(mgard_dask, name).__doc__ for name in mgard_dask.__all__)


def parameters(function):
    return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()][1:]


@pytest.mark.parametrize("name", ["compress", "decompose"])
def test_the_accessor_takes_what_the_function_takes(name):
    assert parameters(getattr(accessor.ArrayAccessor, name)) == parameters(getattr(mgard_dask, name))


def test_the_typed_keywords_and_the_table_are_those_of_compress():
    keywords = {name for name, _, _ in parameters(mgard_dask.compress)}
    assert set(typing.get_type_hints(CompressOptions)) == keywords - {"store", "compute"}
    assert set(KEYWORDS) == keywords - {"store", "compute", "storage_options"}
    assert {name for name, row in KEYWORDS.items() if row.is_for_create} == set(CreateOptions.__annotations__) - {
        "storage_options"
    }


METHODS = [each for name, each in inspect.getmembers(accessor.ArrayAccessor, inspect.isfunction) if name[0] != "_"]


@pytest.mark.slow
@pytest.mark.parametrize("function", [*METHODS, mgard_dask.compress], ids=lambda each: each.__qualname__)
def test_the_example_in_a_docstring_runs(function, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(function)
    results = doctest.DocTestRunner().run(example)
    pytest.importorskip("matplotlib.pyplot").close("all")
    assert results.attempted and not results.failed


@pytest.mark.parametrize("through_accessor", [False, True])
def test_a_warning_points_at_the_line_that_called(through_accessor):
    data = xr.DataArray(np.where(np.eye(9), 1e20, np.arange(9.0)), dims=("y", "x"), name="v")
    with pytest.warns(mgard_dask.MgardWarning, match="undeclared fill") as caught:
        line = inspect.currentframe().f_lineno + 1
        data.mgard.compress({}, abs_error=1) if through_accessor else mgard_dask.compress(data, {}, abs_error=1)
    assert [(each.filename, each.lineno) for each in caught] == [(__file__, line)]


def test_every_warning_has_our_category():
    sources = {file.name: file.read_text("utf-8") for file in (ROOT / "mgard_dask").rglob("*.py")}
    assert [name for name, text in sources.items() if "warnings.warn(" in text] == ["errors.py"]


def test_no_folder_has_more_than_twenty_modules():
    assert max(Counter(file.parent for file in (ROOT / "mgard_dask").rglob("*.py")).values()) <= 20


@pytest.mark.slow
def test_the_server_is_an_extra_that_nothing_else_imports():
    code = "import sys, mgard_dask.cli.main, mgard_dask.accessor; print(*sys.modules)"
    assert not {"starlette", "uvicorn", "mgard_dask.server"} & set(run_python(code).split())
    assert not [name for name in mgard_dask.__all__ if "serve" in name.lower()]


def test_the_wheel_has_every_file_of_the_viewer(tmp_path):
    with zipfile.ZipFile(next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))) as wheel:
        shipped = {name.rpartition("/")[2]: wheel.read(name) for name in wheel.namelist() if "/server/page/" in name}
    assert shipped == page_files() and "index.html" in shipped
