"""The viewer in headless Chromium, with no host within reach but the server."""

import contextlib
import io
import re
from urllib.parse import parse_qsl, urlsplit

import matplotlib.image
import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from support import meshes
from support.api import climate, stored
from support.serving import chromium, damage, serving

import mgard_dask
from mgard_dask.server.viewer import fields

pytestmark = pytest.mark.slow
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=60_000)

DATA = climate(6, 257, 512, masked=True)
DATA["u"] = (DATA.t.fillna(280) - 280).expand_dims(height=[10, 500], axis=1).assign_attrs(units="m/s")
DATA["u"] = DATA.u.copy(data=DATA.u.values * np.float32([1, 9])[:, None, None])
MISSING = np.array([190, 186, 178]) / 255


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def store():
    return stored(DATA, abs_error=0.01)


@pytest.fixture(scope="module")
def url(browser, store):
    with serving(store) as url:
        yield url


class Viewer:
    """A user's actions. It knows of the page only what is on the screen."""

    def __init__(self, page):
        self.page, self.requests, self.errors = page, [], []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("pageerror", lambda error: self.errors.append(error))

    def __getitem__(self, name):
        return self.page.locator(f"#{name}")

    def settle(self):
        self.page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        expect(self.page.locator("[aria-busy=true]")).to_have_count(0)

    def maps(self):
        return [dict(parse_qsl(urlsplit(each).query)) for each in self.requests if "/view/map" in each]

    def screen(self, box):
        return matplotlib.image.imread(io.BytesIO(self.page.screenshot(clip=box)))[..., :3]

    def frame(self):
        """The screen's pixels within the map's axes, and the place of the first."""
        pixels = self.screen(box := self["map"].bounding_box())
        is_drawn = pixels.min(-1) < 0.99
        rows, columns = (np.flatnonzero(is_drawn.sum(axis) > 150)[1:-1] for axis in (1, 0))
        return pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], (box["x"] + columns[0], box["y"] + rows[0])

    def shown(self):
        """The values that the colours stand for, with NaN for the colour of missing ones."""
        pixels = self.frame()[0]
        colours, places = np.unique((pixels * 255).round() @ [65536, 256, 1], return_inverse=True)
        colours = colours[:, None] // [65536, 256, 1] % 256 / 255
        distances = np.abs(colours[:, None] - [*colormaps["viridis"].colors, MISSING]).sum(-1)
        assert distances.min(1).max() < 0.15
        low, high = self.limits()
        return np.append(np.linspace(low, high, 256), np.nan)[distances.argmin(1)][places].reshape(pixels.shape[:2])

    def limits(self):
        return [float(self[end].input_value()) for end in ("low", "high")]

    def pixel_at(self, across, down):
        pixels, (left, top) = self.frame()
        return int(left + across * pixels.shape[1]), int(top + down * pixels.shape[0])


@contextlib.contextmanager
def opened(browser, url, before=lambda page: None):
    with browser.new_page(viewport={"width": 1100, "height": 700}) as page:
        viewer = Viewer(page)
        before(page)
        page.goto(url)
        yield viewer
    assert not viewer.errors
    assert all(each.startswith(f"{url}/") for each in viewer.requests)


@pytest.fixture
def viewer(browser, url):
    with opened(browser, url) as viewer:
        viewer.settle()
        yield viewer


def assert_shows(viewer, field):
    shown, (low, high) = viewer.shown(), viewer.limits()
    cells = [((np.arange(n) + 0.5) * size / n).astype(int) for n, size in zip(shown.shape, field.shape, strict=True)]
    expected = field.values[np.ix_(*cells)].clip(low, high)
    assert (np.isnan(shown) != np.isnan(expected)).mean() < 0.002
    assert np.nanquantile(np.abs(shown - expected), 0.99) < (high - low) / 40


def test_the_map_comes_coarse_and_sharpens(browser, store, url):
    held, finest = [], mgard_dask.info(store).levels
    with opened(browser, url, lambda page: page.route("**/view/map?*coarser=0*", lambda r: held.append(r))) as viewer:
        expect(viewer["shown-level"]).to_have_text(f"{finest - 2} of {finest}, a preview")
        expect(viewer["bound"]).to_have_text(f"none here; \u00b10.01 K at level {finest}")
        coarse, early = viewer.shown(), viewer["bytes"].inner_text()
        while not held:
            viewer.page.wait_for_timeout(20)
        held[0].continue_()
        viewer.settle()
        expect(viewer["shown-level"]).to_have_text(f"{finest} of {finest}, full resolution")
        expect(viewer["bound"]).to_have_text("\u00b10.01 K")
        expect(viewer["units"]).to_have_text("K")
        assert_shows(viewer, DATA.t[0])
        edges = [np.count_nonzero(np.nan_to_num(np.diff(each))) for each in (coarse, viewer.shown())]
        assert 0 < 2 * edges[0] < edges[1]
        assert re.fullmatch(r"[\d.]+ [kM]B", viewer["bytes"].inner_text()) and viewer["bytes"].inner_text() != early


def test_sliders_and_pickers_change_the_map(viewer):
    limits = viewer.limits()
    viewer.page.get_by_role("slider", name="time").fill("4")
    expect(viewer["sliders"]).to_contain_text("2000-01-02 00:00")
    viewer.settle()
    assert_shows(viewer, DATA.t[4])
    assert viewer.limits() == limits
    viewer["variable"].select_option("u")
    expect(viewer["units"]).to_have_text("m/s")
    viewer["palette"].select_option("sequential")
    viewer.settle()
    viewer.page.get_by_role("slider", name="height").fill("1")
    viewer.settle()
    assert_shows(viewer, DATA.u[4, 1])
    assert np.ptp(viewer.limits()) > 5 * np.ptp(DATA.u[4, 0].values)
    viewer["level"].select_option("1")
    expect(viewer["shown-level"]).to_contain_text("1 of")


def test_zooming_and_dragging_ask_for_the_part_in_view(viewer):
    def last_view():
        viewer.settle()
        return np.array([float(viewer.maps()[-1][key]) for key in ("left", "right", "bottom", "top")])

    mouse, place = viewer.page.mouse, viewer.pixel_at(0.25, 0.5)
    mouse.move(*place)
    mouse.wheel(0, -720)
    left, right, bottom, top = zoomed = last_view()
    assert right - left == pytest.approx(45, 0.01) and left < 90 < right and -30 < bottom < 0 < top < 30
    mouse.down()
    mouse.move(place[0] + 100, place[1], steps=4)
    mouse.up()
    shift = 100 * (right - left) / int(viewer.maps()[-1]["width"])
    np.testing.assert_allclose(last_view(), zoomed - [shift, shift, 0, 0], atol=0.01)
    expect(viewer["series"]).to_be_hidden()
    viewer["whole"].click()
    viewer.settle()
    assert_shows(viewer, DATA.t[0])


def test_the_pointer_gives_a_value_and_a_click_its_series(viewer, store):
    field = mgard_dask.open_dataset(store).t.load()
    land = field[0].isnull().rolling(lat=9, lon=9, center=True).mean().values
    (wet, *_), (dry, *_) = ((np.argwhere(land == share) + 0.5)[:, ::-1] / [512, 257] for share in (0, 1))
    viewer.page.mouse.move(*viewer.pixel_at(*dry))
    expect(viewer["pointer"]).to_contain_text("missing at")
    viewer.page.mouse.move(*(place := viewer.pixel_at(*wet)))
    expect(viewer["pointer"]).to_contain_text(" K at ")
    value = float(viewer["pointer"].inner_text().split()[0])
    viewer.page.mouse.click(*place)
    expect(viewer["series-note"]).to_have_text("6 steps")
    lat, south, lon, west = re.fullmatch(
        r"At ([\d.]+).(\w?) ([\d.]+).(\w?)", viewer["series-title"].inner_text()
    ).groups()
    lat, lon = float(lat) * (-1 if south == "S" else 1), float(lon) * (-1 if west == "W" else 1) % 360
    series = field.sel(lat=lat, lon=lon, method="nearest").values
    assert value == pytest.approx(series[0], 1e-6)
    viewer["chart"].click(position={"x": viewer["chart"].bounding_box()["width"] - 24, "y": 50})
    expect(viewer["series-note"]).to_have_text(f"2000-01-02 06:00: {series[5]:.7g} K")
    expect(viewer.page.get_by_role("slider", name="time")).to_have_value("5")


def test_a_long_series_is_read_in_parts(browser, monkeypatch):
    monkeypatch.setattr(fields, "_SERIES_VALUES", 1)
    with (
        serving(stored(climate(20, 17, 24), abs_error=0.01, tile={"time": 1})) as url,
        opened(browser, url) as viewer,
    ):
        viewer.settle()
        viewer.page.get_by_role("slider", name="time").fill("10")
        viewer["map"].press("Enter")
        expect(viewer["series-note"]).to_have_text("16 of 20 steps")
        viewer["series-more"].click()
        expect(viewer["series-note"]).to_have_text("20 steps")
        expect(viewer["series-more"]).to_be_hidden()


def test_a_mesh_is_a_map(browser):
    lon, lat = np.meshgrid(np.arange(-179.5, 180), np.arange(89.5, -90, -1))
    expected = meshes.field(lon.ravel(), lat.ravel())[0].reshape(lon.shape)
    with (
        serving(stored(meshes.on_mesh(*meshes.shuffled(20000)), abs_error=0.01)) as url,
        opened(browser, url) as viewer,
    ):
        viewer.settle()
        shown = viewer.shown()
    cells = [np.arange(n) * size // n for n, size in zip(shown.shape, lon.shape, strict=True)]
    assert np.abs(shown - expected[np.ix_(*cells)]).mean() < expected.std() / 10


def test_damage_is_a_message_and_no_other_step_stands_in(browser, tmp_path):
    mgard_dask.compress(climate(2), folder := tmp_path / "s.zarr", abs_error=0.01, tile={"time": 1})
    with serving(folder) as url, opened(browser, url) as viewer:
        viewer.settle()
        place = viewer.pixel_at(0.5, 0.5)
        for level in folder.glob("t/level_*"):
            damage(level, "c")
        viewer.page.get_by_role("slider", name="time").fill("1")
        expect(viewer["problem"]).to_contain_text(re.compile("The object t/.* of s.zarr is damaged.*mgard-dask verify"))
        expect(viewer["shown-level"]).to_be_empty()
        assert (viewer.screen({"x": place[0], "y": place[1], "width": 50, "height": 50}) == 1).all()
        viewer.page.mouse.click(*place)
        expect(viewer["pointer"]).to_be_empty()
        expect(viewer["series-problem"]).to_contain_text("is damaged")


def test_a_server_that_has_stopped_is_a_message(browser, store):
    with contextlib.ExitStack() as server, opened(browser, server.enter_context(serving(store))) as viewer:
        viewer.settle()
        server.close()
        viewer["zoom-in"].click()
        expect(viewer["problem"]).to_contain_text("The server does not answer")


def test_names_and_attributes_stay_text(browser):
    text = '<img src=x id=planted> "&amp;'
    attrs = {"units": text, "long_name": text, text: text}
    data = xr.Dataset({f"{text}v": ((text, "y", "x"), np.ones((2, 3, 3)), attrs)}, {text: [text, "b"]}, attrs)
    with serving(stored(data, abs_error=0)) as url, opened(browser, url) as viewer:
        viewer.settle()
        viewer["map"].press("Enter")
        viewer["chart"].hover(position={"x": 60, "y": 50})
        viewer.settle()
        viewer["chart"].hover(position={"x": 61, "y": 50})
        for name in ("variable", "title", "units", "sliders", "attributes", "store-attributes", "series-note"):
            expect(viewer[name]).to_contain_text(text)
        expect(viewer.page.locator("img, #planted")).to_have_count(0)


def test_a_store_with_nothing_to_draw_says_so(browser):
    with serving(stored(xr.Dataset({"name": ("x", ["a"])}), abs_error=0)) as url, opened(browser, url) as viewer:
        expect(viewer["problem"]).to_contain_text("no numeric variable")
