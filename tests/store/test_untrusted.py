"""Stores whose checksums fit, and whose metadata or streams were crafted."""

import dataclasses
import json
import re
import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pytest
from support import ROOT
from support.faults import COPY, GUARD, contents, read, store_of, undisturbed, weather

import mgard_dask
from mgard_dask import StoreError
from mgard_dask.coding.lossless import zstd
from mgard_dask.coding.wire import varint
from mgard_dask.store.format.checksums import seal, unseal
from mgard_dask.store.format.manifest import FORMAT_VERSION
from mgard_dask.store.format.records import Record, fingerprint
from mgard_dask.store.format.versions import MAX_METADATA_BYTES, attribute_of_text, from_attribute, manifest_text

DATA = weather(2).drop_vars("n")
SMALL = 20e6  # Bytes that a refusal may allocate.


@pytest.fixture(scope="module")
def whole():
    objects = undisturbed(DATA, abs_error=0.01, tile={"time": 1})
    read(store_of(objects))  # Imports and kernels must not count as memory.
    return objects


def edited(objects, changes):
    """Keys are paths in the manifest, in which a variable goes by its name."""
    dataset = json.loads(manifest_text(json.loads(objects[COPY])["attributes"]["mgard"]))
    variables = {each["name"]: each for each in dataset["variables"]}
    for path, value in changes.items():
        *parents, last = path.split(".")
        node = variables if parents else dataset
        for part in parents:
            node = node[part]
        node[last] = value
    document = json.dumps({"attributes": {"mgard": attribute_of_text(json.dumps(dataset).encode())}}).encode()
    return objects | {COPY: document, "zarr.json": document}


def refused(objects, reason, use=read):
    store = store_of(objects) if isinstance(objects, dict) else objects
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="sync"), pytest.raises(StoreError, match=reason):
            use(store)
        assert tracemalloc.get_traced_memory()[1] < SMALL
    finally:
        tracemalloc.stop()


def empty_but_long(name):
    array = {"node": name, "data_type": "int8", "shape": [0, 1 << 24], "chunks": [1, 1], "checksums": ""}
    return {f"{name}.dims": ["none", "many"], f"{name}.array": array}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"t.array.node": "../../elsewhere"}, "key '../../elsewhere' is not allowed"),
        ({"lat.array.node": "/etc"}, "key '/etc' is not allowed"),
        ({"lat.array.node": "lon"}, "share a name or a key"),
        ({"t.array.tiling.tile": [1 << 20, 17, 24]}, "a tile has more than"),
        ({"t.array.tiling.tile": [0, 17, 24]}, "out of range"),
        ({"t.array.tiling.segments": [[1 << 39], [17], [24]]}, "more than 16777216 tiles"),
        ({"t.array.tiling.shard": [1 << 30, 1, 1]}, "a shard has more than"),
        ({"t.array.tiling.depths": [60, 60]}, "levels do not fit"),
        ({"t.array.tiling.axes": [0, 0, 1]}, "axes"),
        ({"t.array.scheme.order": 10**6}, "order is unknown"),
        ({"t.array.bounds.absolute": [1.0] * 99}, "more than 8 tiers"),
        ({"t.array.bounds.absolute": [0.001]}, "belongs to another tile"),
        ({"t.array.checksums": ""}, "checksums of t do not fit"),
        ({"t.array.data_type": "object"}, "not floating-point"),
        ({"t.attributes": {"a": {"$array": ["<f8", [1 << 40], ""]}}}, "attributes are damaged"),
        ({"t.attributes": {"a": {"$array": ["|O", [1], "AAAAAAAAAAA="]}}}, "attributes are damaged"),
        ({"t.array.absent": ["level_0"]}, "unknown array as absent"),
        ({"t.array.scheme.coder": "other"}, "unknown key .*coder"),
        ({"t.dims": 3}, "dims"),
        ({"lat.array.chunks": [1 << 30]}, "a chunk has more than"),
        ({"lat.array.shape": [16]}, "'lat' has two lengths"),
        ({"lat.storage.type_string": "<i2"}, "do not fit"),
        ({"lat.storage": {"kind": "text", "type_string": "<U99999999"}}, "dimension coordinates take more than"),
        (empty_but_long("lat") | empty_but_long("lon"), "tiles and chunks in all"),
        ({"levels": 10**9}, "more than 16 levels"),
        ({"groups": []}, "not a tree"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_crafted_metadata_is_refused_with_the_reason(whole, changes, reason):
    refused(edited(whole, changes), reason)


def test_a_store_that_claims_terabytes_fails_before_it_allocates(whole):
    steps, shards = 1 << 14, 16
    changes = {"t.dims": ["step", "y", "x"], "dims": ["y", "x"], "t.array.checksums": "0" * 8 * shards}
    changes |= {"t.array.tiling.segments": [[steps], [8192], [8192]], "t.array.tiling.tile": [1, 8192, 8192]}
    crafted = edited(whole, changes | {"t.array.tiling.shard": [steps // shards, 1, 1]})
    assert mgard_dask.open_dataset(store_of(crafted)).nbytes > 4e12
    refused(crafted, "t/records/c/15/0/0/0.*missing")
    refused(crafted, "t/records/c/0/0/0/0", mgard_dask.info)
    refused(crafted, r"(?s)step \[15360:16384\]", mgard_dask.verify)


@pytest.mark.parametrize("root", [b"[" * 100_000, b'{"attributes":{"mgard":{"version":' + b"9" * 100_000 + b"}}}"])
def test_json_that_is_made_to_be_slow_is_refused(root):
    refused({"zarr.json": root}, "damaged")


def test_a_manifest_that_inflates_beyond_the_limit_is_refused():
    document = {"attributes": {"mgard": attribute_of_text(bytes(2 * MAX_METADATA_BYTES))}}
    with pytest.raises(StoreError, match="larger than the limit"):
        read(store_of({COPY: json.dumps(document).encode()}))


def test_a_crafted_token_leads_no_deletion_outside_the_store(tmp_path):
    for name in ("a", "b"):
        mgard_dask.compress(DATA, tmp_path / name, abs_error=0.01)
    token = tmp_path / "a" / "manifest.mgard" / f"job-{'0' * 32}" / "zarr.json"
    token.parent.mkdir()
    token.write_text(json.dumps({"attributes": {"nodes": ["../b/t", str(tmp_path / "b/t"), "", ".."], "intent": {}}}))
    mgard_dask.repair(tmp_path / "a")
    assert contents(tmp_path / "a") == contents(tmp_path / "b") == undisturbed(DATA, abs_error=0.01)


def test_a_huge_root_is_not_read(tmp_path):
    with open(tmp_path / "zarr.json", "wb") as file:
        file.truncate(MAX_METADATA_BYTES + 1)
    refused(tmp_path, "larger than the limit")


def with_stream(objects, name, stream):
    """The first tile's record vouches for the stream."""
    ((_, array),) = from_attribute(json.loads(objects["zarr.json"])["attributes"]["mgard"]).compressed()
    record, sealed = Record.from_bytes(objects["t/records/c/0/0/0/0"], array, 0, (0, 0, 0)), seal(b"\0" + stream)
    record = dataclasses.replace(record, objects=record.objects | {name: fingerprint(sealed)})
    return objects | {f"t/{name}/c/0/0/0": sealed, "t/records/c/0/0/0/0": record.to_bytes(array, 0, (0, 0, 0))}


STREAMS = {
    "cut short": ("level_3", lambda old: old[: len(old) // 2]),
    "too long": ("level_3", lambda old: old + bytes(8)),
    "all ones": ("level_3", lambda old: b"\xff" * len(old)),
    "a bomb": ("exact", lambda old: varint(0) + zstd(bytes(100_000_000))),
    "too many values": ("exact", lambda old: varint(1 << 40)),
    "a value outside": ("exact", lambda old: varint(1) + zstd(np.array([9999, 0], "<u4").tobytes())),
    "a huge palette": ("mask", lambda old: varint(1 << 40)),
}


@pytest.mark.parametrize("kind", STREAMS)
def test_a_crafted_stream_is_named_and_spares_the_other_tile(whole, kind):
    name, craft = STREAMS[kind]
    crafted = with_stream(whole, name, craft(unseal(whole["t/level_3/c/0/0/0"])[1:]))
    refused(crafted, f"t/{name}/c/0/0/0 .* is damaged")
    refused(crafted, f"t/{name}/c/0/0/0", lambda store: mgard_dask.verify(store, DATA))
    assert abs(mgard_dask.open_dataset(store_of(crafted)).t[1] - DATA.t[1]).max() <= 0.01


def test_a_lossless_chunk_that_claims_gigabytes_is_refused(whole):
    chunk = unseal(whole["lat/c/0"])
    refused(whole | {"lat/c/0": seal(chunk[:4] + (2 * 10**9).to_bytes(4, "little") + chunk[8:])}, "lat/c/0")


def test_a_newer_format_says_to_upgrade_and_is_left_alone():
    root = {"attributes": {"mgard": {"version": FORMAT_VERSION + 1, "all else": "may differ"}}}
    store = store_of({"zarr.json": json.dumps(root).encode()})
    for use in (mgard_dask.open_dataset, mgard_dask.info, mgard_dask.verify):
        refused(store, "upgrade mgard-dask", use)
    for options in ({"resume": True}, {"append_dim": "time"}, {"mode": "w"}):
        with pytest.raises(StoreError, match="upgrade mgard-dask"):
            mgard_dask.compress(DATA, store, abs_error=0.01, **options)
    assert list(store._store_dict) == ["zarr.json"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.slow
def test_a_short_fuzz_with_bounds_checks_and_a_memory_cap():
    command = [sys.executable, ROOT / "benchmarks" / "fuzz.py", "--quick", "--seed", "0", "--cases", "500"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * GUARD)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "500 cases" in done.stdout
    for kind in ("stream", "manifest", "buffer"):  # Some get through every check, so the decoder is reached.
        assert re.search(rf"{kind}: [1-9]\d* refused, [1-9]\d* read, 0 failed", done.stdout)
