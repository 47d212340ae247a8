"""Stores of fields on meshes."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
import zarr
from support import meshes, plain_reader
from support.api import largest_error
from support.meshes import on_mesh

import mgard_dask as md
from mgard_dask.cli.selection import only_variables
from mgard_dask.coding import tuning
from mgard_dask.coding.mesh import memory, stencils
from mgard_dask.coding.mesh.points import from_healpix, in_degrees
from mgard_dask.dataset.read.lazy import OpenStore
from mgard_dask.dataset.write.estimate import estimate, plan
from mgard_dask.store.format.limits import check
from mgard_dask.store.format.manifest import with_arrays

DS = on_mesh(*meshes.shuffled(3000))
PATCHES = {"tile": {"cell": 1024}}
slow = pytest.mark.slow


def written(data=DS, store=None, **options):
    md.compress(data, store := {} if store is None else store, **options)
    return store


def coder(store, name="t"):
    return md.info(store).variables[name]["projector"]


def size(store, name="t"):
    return md.info(store).variables[name]["stored_bytes"]


def read(store, name="t", **options):
    return md.open_dataset(store, **options)[name].values


def forget():
    for each in (memory.STENCILS, memory.POSITIONS, memory.ORDERS):
        each.clear()


def test_a_mesh_is_found_and_beats_the_line():
    mesh, line = (written(abs_error=0.01, mesh=each) for each in ("auto", False))
    assert (coder(mesh), coder(line)) == ("mesh", "dg") and size(mesh) < size(line) / 2
    forget()
    assert largest_error(DS.t, read(mesh)) <= 0.01
    xr.testing.assert_identical(md.open_dataset(mesh).drop_vars("t"), DS.drop_vars("t"))


@pytest.mark.parametrize("dim", ["vertex", "nVertices", "nMesh2d_half_levels_face"])
def test_a_dim_with_a_misleading_name_is_a_mesh_if_it_has_positions(dim):
    assert coder(written(DS.rename(cell=dim), abs_error=0.01)) == "mesh"


def awkward_meshes():
    rng, (lon, lat) = np.random.default_rng(1), meshes.shuffled(1500)
    yield "repeated", (np.tile(lon[:500], 3), np.tile(lat[:500], 3))
    yield "poles", (lon, np.where(np.abs(lat) > 50, 90 * np.sign(lat), lat))
    yield "across the date line", ((170 + lon / 18 + 180) % 360 - 180, lat / 9)
    yield "refined", (lon, 90 - 180 * rng.random(1500) ** 6)
    yield "on a line", (np.zeros(1500), lat)


@slow
@pytest.mark.parametrize("positions", [pytest.param(each, id=name) for name, each in awkward_meshes()])
def test_awkward_meshes(positions):
    store = written(source := on_mesh(*positions), abs_error=0.001)
    assert coder(store) == "mesh" and largest_error(source.t, read(store)) <= 0.001


@slow
def test_cells_whose_positions_are_missing():
    source = DS.assign_coords(lon=DS.lon.where(DS.lon > 20), lat=DS.lat.where(DS.lat < 70, 9.96921e36))
    store = written(source, abs_error=0.01)
    assert coder(store) == "mesh" and largest_error(DS.t, read(store)) <= 0.01


@slow
def test_stations_and_tracks_lose_nothing():
    rng, along = np.random.default_rng(0), np.arange(3000)
    stations = DS.assign(t=DS.t.copy(data=rng.normal(280, 5, DS.t.shape).astype("f4")))
    track = on_mesh(along * 1.3 % 360, 80 * np.sin(along / 40))
    track["t"] = track.t.copy(data=np.sin(along / 30 + np.arange(3)[:, None]))
    for source in (stations, track):
        mesh, line = (written(source, abs_error=0.01, mesh=each) for each in ("auto", False))
        assert size(mesh) <= size(line)
    assert coder(mesh) == "dg"
    md.drop(mesh, "lon")


@slow
@pytest.mark.parametrize("layout", [{}, PATCHES])
@pytest.mark.parametrize(
    "bounds",
    [
        {"abs_error": [0.5, 0.02, 0]},
        {"range_rel_error": 1e-3, "exact": [280.0]},
        {"point_rel_error": 1e-4},
        {"rms_error": 0.02},
        {"abs_error": 0.3, "mean_error": (DS.lon**4, 1e-4)},
    ],
)
def test_bounds_hold_under_masks_that_change_with_depth(bounds, layout):
    depth = xr.DataArray([0, 4, 9], dims="depth")
    source = DS.assign(
        t=(DS.t - depth).where(DS.t[0] > 268 + 2 * depth).transpose("time", "cell", "depth").astype("f4")
    )
    store = written(source.chunk(time=2, cell=700), **bounds, **layout)
    assert coder(store) == "mesh"
    md.verify(store, source)
    back = md.open_dataset(store).t
    error, weights = back.astype("f8") - source.t, DS.lon**4
    measured = {
        "abs_error": largest_error(source.t, back),
        "range_rel_error": np.abs(error).max() / (source.t.max().item() - source.t.min().item()),
        "point_rel_error": np.abs(error / source.t).max(),
        "rms_error": np.sqrt((error**2).mean()),
        "mean_error": np.abs(error.weighted(weights).mean("cell")).max(),
    }
    for option in measured.keys() & bounds.keys():
        assert measured[option] <= (bounds[option] if np.isscalar(bounds[option]) else bounds[option][-1])
    for tier in np.ravel(bounds.get("abs_error", [])):
        assert largest_error(source.t, read(store, abs_error=tier)) <= tier


@slow
@pytest.mark.parametrize(("dtype", "bound"), [("f2", 0.5), ("f4", 1e-4), ("f8", 1e-7)])
def test_types_and_tight_bounds_without_other_axes(dtype, bound):
    source = DS.isel(time=0).assign(t=lambda ds: (ds.t.astype("f8") * 1.0000001).astype(dtype))
    store = written(source, abs_error=bound)
    assert read(store).dtype == dtype and largest_error(source.t, read(store)) <= bound


def test_what_only_the_line_has_keeps_the_line():
    assert coder(written(sobolev_error=(0.5, 1.0))) == "dg"
    with pytest.raises(ValueError, match="mesh has a predictor of its own"):
        written(abs_error=0.1, mesh=DS, order=3)


@pytest.mark.parametrize("layout", [{}, pytest.param(PATCHES, marks=slow)])
def test_coarse_levels_keep_their_cells_and_need_no_finer_objects(layout):
    store = written(abs_error=0.01, **layout)
    steps = [step.t.values for step in md.progressive(store)]
    assert np.array_equal(steps[-1], read(store))
    for down, most in ((1, 0.1), (2, 0.2), (3, 0.5)):
        level = len(steps) - 1 - down
        for key in [key for key in store if key.startswith(f"t/level_{level + 1}/c")]:
            del store[key]
        coarse = md.open_dataset(store, level=level, chunks={})
        assert np.array_equal(coarse.lon, DS.lon[:: 1 << down]) and np.array_equal(coarse.t, steps[level])
        assert np.array_equal(coarse.t, read(store, level=level, upsample=True)[:, :: 1 << down])
        assert np.abs(coarse.t - DS.t[:, :: 1 << down]).mean() < most


@slow
def test_a_region_reads_few_patches(tmp_path):
    source = on_mesh(*meshes.shuffled(16 * 256 + 3))
    store = written(source, tmp_path / "s", abs_error=0.01, tile={"cell": 256})
    cells = np.flatnonzero((np.abs(source.lat - 50) < 10) & (np.abs(source.lon - 30) < 15))
    forget()
    assert largest_error(source.t[:, cells], md.open_dataset(store).t.isel(cell=cells)) <= 0.01
    assert 0 < len(memory.STENCILS._items) <= 2 * 4
    assert largest_error(source.t[1, ::-7], md.open_dataset(store).t[1, ::-7]) <= 0.01


def test_stencils_are_worked_out_once_for_all_variables_and_steps(monkeypatch):
    forget()
    calls, thin = [], stencils.thin
    monkeypatch.setattr(stencils, "thin", lambda *given: calls.append(1) or thin(*given))
    store = written(DS.assign(u=DS.t * 2), abs_error=0.01, tile={"cell": 1024, "time": 2})
    assert largest_error(DS.t * 2, read(store, "u")) <= 0.01 and len(calls) == 3


@slow
def test_a_mesh_whose_weights_do_not_fit_is_only_slower(monkeypatch):
    written(abs_error=0.01)
    assert sum(each.nbytes for each in list(memory.STENCILS._items.values())[-2:]) == 3000 * memory.BYTES_PER_CELL
    monkeypatch.setenv("MGARD_DASK_MESH_MB", "0")
    with pytest.warns(md.MgardWarning, match="Raise MGARD_DASK_MESH_MB"):
        store = written(abs_error=0.01, **PATCHES)
    assert largest_error(DS.t, read(store)) <= 0.01 and len(memory.STENCILS._items) == 1


@slow
@pytest.mark.parametrize("layout", [{}, PATCHES])
def test_append_patch_add_and_compact(layout):
    source = on_mesh(*meshes.shuffled(3000), steps=7)
    source["t"] = source.t.where(source.lat < 60)
    store = written(source.isel(time=[0, 1]), abs_error=[0.1, 0.01], **layout)
    for steps in ([2], [5, 6]):
        forget()
        md.compress(source.isel(time=steps).drop_vars(["lon", "lat"]), store, append_dim="time")
    with pytest.warns(md.MgardWarning, match="out of order"):
        md.compress(source.isel(time=[3, 4]), store, append_dim="time")
    source.t[1] += 5
    md.compress(source.isel(time=[1]), store, region="auto")
    with pytest.warns(md.MgardWarning, match="compressed with loss before"):
        md.compress(
            md.open_dataset(store).t.drop_vars(["lon", "lat"]).rename("u").load(), store, mode="a", abs_error=0.1
        )
    assert coder(store, "u") == "mesh"
    before, tiles = [step.sortby("time") for step in md.progressive(store)], md.info(store).variables["t"]["tile_count"]
    md.compact(store)
    assert md.info(store).variables["t"]["tile_count"] == tiles / 5
    for step, expected in zip(md.progressive(store), before, strict=True):
        xr.testing.assert_identical(step, expected)
    md.verify(store, source)
    md.drop(store, "u")
    with pytest.raises(ValueError, match="'lon' has other values"):
        md.compress(source.assign_coords(lon=source.lon + 1, time=source.time + 7), store, append_dim="time")


@slow
@pytest.mark.parametrize("layout", [{}, PATCHES])
def test_create_and_fill_with_a_grid(layout):
    data, store = DS.drop_vars(["lon", "lat"]), {}
    md.create(data.chunk(), store, abs_error=0.01, mesh=DS, **layout)
    md.compress(data.isel(time=[1, 2]), store, region="auto", mesh=DS)
    md.compress(data.isel(time=[0]), store, region="auto", compute=False).compute()
    assert coder(store) == "mesh" and largest_error(DS.t, read(store)) <= 0.01


@slow
def test_resume_repairs_tiles_and_positions():
    store = {}
    md.compress(DS, store, abs_error=0.01, compute=False, **PATCHES).compute()
    whole = {key: value.to_bytes() for key, value in store.items()}
    for key in ("lat/c/0", "t/level_5/c/0/1"):
        del store[key]
    forget()
    with pytest.raises(md.StoreError, match="lat/c/0"):
        read(store)
    with pytest.raises(ValueError, match="differs in the positions"):
        md.compress(DS.assign_coords(lat=-DS.lat), store, abs_error=0.01, resume=True, **PATCHES)
    md.compress(DS, store, abs_error=0.01, resume=True, **PATCHES)
    assert {key: value.to_bytes() for key, value in store.items()} == whole


def test_positions_stay_exact_and_in_the_store():
    source = DS.reset_coords().rename(lon="lonCell", lat="latCell").drop_attrs()
    store = written(source, abs_error=0.1)
    assert coder(store) == "mesh" and np.array_equal(read(store, "latCell"), DS.lat)
    with pytest.raises(ValueError, match="'latCell' holds the positions that 't' is decoded with"):
        md.drop(store, "latCell")
    md.drop(store, ["t", "latCell"])
    assert coder(written(source, abs_error={"t": 0.1, "latCell": 0.1})) == "dg"


def test_a_grid_file(tmp_path):
    angles = {"clon": ("n", np.deg2rad(DS.lon.values)), "clat": ("n", np.deg2rad(DS.lat.values), {"bounds": "corners"})}
    xr.Dataset(angles).to_netcdf(grid := tmp_path / "grid.nc")
    store = written(data := DS.drop_vars(["lon", "lat"]), abs_error=0.01, mesh=grid)
    for mesh, complaint in (
        (xr.Dataset(angles).isel(n=slice(1, None)), "positions for 2999 along 'n', and the data has 3000 along 'cell'"),
        (data, "holds no positions"),
        (tmp_path / "none.nc", "does not exist"),
        (__file__, "cannot be read"),
        (3, "is a int"),
    ):
        with pytest.raises(ValueError, match=complaint):
            written(data.transpose(), tmp_path / "refused", abs_error=0.01, mesh=mesh)
    assert not (tmp_path / "refused").exists()
    grid.unlink()
    forget()
    assert coder(store) == "mesh" and largest_error(DS.t, read(store)) <= 0.01
    assert set(md.open_dataset(store).coords) == {"time", "clon", "clat"}


def test_cells_without_positions_get_advice():
    data = xr.Dataset({"t": ("ncells", np.linspace(0, 1, 10_000))})
    with pytest.warns(md.MgardWarning, match="With their grid file as mesh"):
        written(data, abs_error=0.1)
    assert coder(written(data, abs_error=0.1, mesh=False)) == "dg"


@slow
def test_healpix_and_faces_store_no_positions_of_their_own():
    values = meshes.field(*in_degrees(from_healpix(np.arange(3072), 16, False)))
    mapping = {"grid_mapping_name": "healpix", "healpix_nside": 16, "healpix_order": "ring"}
    healpix = xr.Dataset({"t": (("time", "cell"), values)}, {"crs": ((), 0, mapping)})
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "corners"}
    faces = DS.drop_vars("t").rename(cell="node").assign(mesh=((), 0, topology), t=(("time", "face"), DS.t.values))
    faces["corners"] = ("face", "corner"), np.arange(3000)[:, None] + [0, 0, 0]
    for source in (healpix, faces):
        store = written(source, abs_error=0.01, tile={source.t.dims[1]: 512})
        forget()
        assert coder(store) == "mesh" and largest_error(source.t, read(store)) <= 0.01
        assert set(md.open_dataset(store).variables) == set(source.variables)
    with pytest.raises(ValueError, match="holds the positions"):
        md.drop(store, region={"node": slice(0, 5)})


def test_levels_are_zarr_arrays(tmp_path):
    group = zarr.open_group(written(DS, tmp_path / "s", abs_error=0.01), mode="r")
    finest = group["t/level_6"][:]
    assert finest.shape == DS.t.shape and finest[:, 1::2].any() and not finest[:, ::2].any()
    assert group["t/level_0"][:].shape == (3, 47)


def test_a_manifest_cannot_point_the_coder_at_other_positions():
    manifest = OpenStore(written(abs_error=0.1)).manifest
    ((_, array),) = manifest.compressed()
    for change in (
        {"nodes": ("lon",)},
        {"nodes": ("lon", "time")},
        {"nodes": ("lon", "t")},
        {"nodes": ("lon", "lat", "lat")},
        {"kind": "nested", "nodes": ()},
        {"kind": "other"},
        {"scale": 0.0},
        None,
    ):
        mesh = change and dataclasses.replace(array.mesh, **change)
        with pytest.raises(ValueError, match=r"positions|mesh"):
            check(with_arrays(manifest, [dataclasses.replace(array, mesh=mesh)]))


@slow
def test_a_dry_run_knows_of_the_mesh():
    estimated = estimate(plan(DS, {"abs_error": 0.01})).variables["t"]["estimated_bytes"]
    assert estimated == pytest.approx(size(written(abs_error=0.01)), rel=0.1)


def described_meshes():
    small = on_mesh(*meshes.shuffled(400), steps=2)
    small.lon[:20], small.lat[:20], small.lon[20] = 10, 90, np.nan
    yield small.assign(t=small.t.where(small.t < 290)), {"abs_error": [0.5, 0.01], "tile": {"cell": 192}, "levels": 3}
    rough = small.t.astype("f8") + np.sin(small.lat.values * 0.4)
    yield small.assign(t=rough), {"abs_error": 1e-5}
    for order in ("ring", "nest"):
        mapping = {"grid_mapping_name": "healpix", "healpix_nside": 4, "healpix_order": order}
        values = meshes.field(*in_degrees(from_healpix(np.arange(192), 4, order == "nest")), 2)
        yield xr.Dataset({"t": (("time", "cell"), values)}, {"crs": ((), 0, mapping)}), {"point_rel_error": 1e-4}
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "corners"}
    faces = (
        small.drop_vars("t").rename(cell="node").assign(mesh=((), 0, topology), t=(("time", "face"), small.t.values))
    )
    yield (
        faces.assign(corners=(("k", "face"), np.arange(400) + np.array([[1], [1], [-500]]), {"start_index": 1})),
        {"abs_error": 0.01},
    )


@slow
@pytest.mark.parametrize(("source", "options"), list(described_meshes()))
def test_the_format_page_is_enough_to_read_a_mesh(source, options, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "_MESH_MARGIN", 10)  # Meshes that the plain reader is quick on are too small to pay.
    store = written(source, tmp_path / "s", **options)
    md.compress(
        source.assign(t=source.t + 1).isel(time=[0]).drop_vars("time", errors="ignore"),
        store,
        region={"time": slice(0, 1)},
    )
    md.compact(store)
    plain = plain_reader.Store(store)
    assert coder(store) == "mesh"
    for level, upsample in ((1, "tile" not in options), (plain.dataset["levels"], False)):
        assert plain.read("t", level, None, upsample).tobytes() == read(store, level=level, upsample=upsample).tobytes()


def test_a_chosen_variable_brings_its_mesh_along():
    data = on_mesh(*meshes.shuffled(60)).reset_coords().assign(other=("time", [1, 2, 3]))
    assert set(only_variables(data, ["t"]).variables) == {"t", "time", "lon", "lat"}
    assert set(only_variables(data, ["other"]).variables) == {"other", "time"}
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "corners"}
    faces = data.assign(
        mesh=((), 0, topology), corners=(("face", "k"), [[0, 1, 2]]), f=("face", [1.0], {"mesh": "mesh"})
    )
    assert set(only_variables(faces, ["f"]).variables) == {"f", "mesh", "corners", "lon", "lat"}
