"""Draws docs/levels.png: three levels of one store, with the bytes that each read fetches.

    python benchmarks/readme_picture.py [OUT]

It needs the plot and samples extras. The field is an infrared satellite image from iris-sample-data
(EUMETSAT and the Met Office; British Crown copyright, under the Open Government Licence).
"""

import io
import sys
from pathlib import Path

import iris_sample_data
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from zarr.storage import MemoryStore, WrapperStore

import mgard_dask

BOUND = 0.5  # K
LEVELS = (-4, -2, -1)
CREDIT = "Data: EUMETSAT and Met Office (iris-sample-data), Crown copyright, Open Government Licence"


class CountingStore(WrapperStore):
    """Adds up the bytes that are fetched for the field, without its coordinates."""

    fetched = 0

    async def get(self, key, prototype, byte_range=None):
        found = await super().get(key, prototype, byte_range)
        if found is not None and key.startswith("data/"):
            self.fetched += len(found)
        return found


def draw() -> Figure:
    with xr.open_dataset(Path(iris_sample_data.path, "toa_brightness_stereographic.nc")) as dataset:
        field = dataset["data"].load()
    store = MemoryStore()
    report = mgard_dask.compress(field, store, abs_error=BOUND)["data"]

    figure = Figure(figsize=(9.6, 2.4), dpi=100, layout="compressed")
    panels = figure.subplots(1, len(LEVELS))
    for axes, level in zip(panels, LEVELS, strict=True):
        counting = CountingStore(store)
        values = mgard_dask.open_dataset(counting, level=level)["data"].values
        image = axes.imshow(values, cmap="Blues", vmin=field.min(), vmax=field.max(), interpolation="nearest")
        size = f"{counting.fetched / 1000:.1f} kB read" + (f", within {BOUND} K" if level == -1 else "")
        axes.set_title(f"level={level}: {size}", fontsize=10)
        axes.set(xticks=[], yticks=[], facecolor="0.82")
    figure.colorbar(image, ax=panels, label="brightness temperature [K]", pad=0.015)
    figure.supxlabel(f"The field takes {report.raw_bytes / 1000:.0f} kB as {field.dtype}. {CREDIT}.", fontsize=8)
    return figure


def main() -> None:
    out = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "docs" / "levels.png"
    draw().savefig(buffer := io.BytesIO())
    # A palette keeps the file small enough for the repository.
    Image.open(buffer).convert("RGB").quantize(128).save(out, optimize=True)
    print(f"{out}: {out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
