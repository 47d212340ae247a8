"""A store in a local folder, by way of its manifest."""

import base64
import json
import zlib
from pathlib import Path

from .binary import crc, json_crc, require
from .compressed import Compressed
from .lossless import read_lossless


def read_manifest(document):
    manifest = json.loads(document.read_bytes())["attributes"]["mgard"]
    require(manifest["version"] in (1, 2, 3), "unknown version")
    require(manifest["complete"] is True, "the store is not complete")
    if manifest["version"] == 1:
        require(manifest["checksum"] == json_crc(manifest["dataset"]), "the manifest is damaged")
        return manifest["dataset"]
    text = zlib.decompress(base64.b64decode(manifest["dataset"]))
    require(manifest["checksum"] == crc(text), "the manifest is damaged")
    dataset = json.loads(text)
    require(not any(each["must_understand"] for each in dataset.get("extensions", ())), "unknown extension")
    return dataset


class Store:
    """Variables go by their path, such as `t2m` or `ocean/tos`."""

    def __init__(self, root):
        self.root = Path(root)
        try:
            self.dataset = read_manifest(self.root / "manifest.mgard" / "zarr.json")
        except (OSError, KeyError, ValueError, zlib.error):
            self.dataset = read_manifest(self.root / "zarr.json")
        self.variables = {f"{each['group']}/{each['name']}".lstrip("/"): each for each in self.dataset["variables"]}
        self.compressed = {
            path: Compressed(self.root, each["array"], self.positions(each["array"]))
            for path, each in self.variables.items()
            if "tiling" in each["array"]
        }

    def positions(self, array):
        arrays = {each["array"]["node"]: each["array"] for each in self.variables.values()}
        return [read_lossless(self.root, arrays[node]) for node in array.get("mesh", {}).get("nodes", ())]

    def read(self, path, level=None, tier=None, upsample=False):
        """A compressed variable at a level of the dataset, from tiers 0 to `tier`; by default the finest of both."""
        variable = self.compressed[path]
        coarser = 0 if level is None else self.dataset["levels"] - level
        tier = variable.tier_count - 1 if tier is None else tier
        return variable.read(max(variable.finest - coarser, 0), tier, upsample)

    def stored_values(self, path):
        return read_lossless(self.root, self.variables[path]["array"])
