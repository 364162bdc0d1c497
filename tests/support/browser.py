"""Drive `plfe dashboard` in Chromium. The tests, the benchmark and the screenshot share this."""

import io
import os
import re
import shutil
import subprocess
import sys
from base64 import b64decode
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import PIL.Image
import xarray as xr
from scipy.ndimage import binary_erosion

import plfe

LAPTOP = {"width": 1366, "height": 768}
PATIENCE = 60_000  # milliseconds
HOSTILE = "<img src=x onerror=alert(1)>"

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # A request for another host is reported as a fault, and goes nowhere.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_HELPERS = """
window.figure = name => [...(window.Bokeh?.documents[0]?.all_models ?? [])]
    .filter(model => model.name == name && Bokeh.index.find_one(model) != null).pop();
window.columns = (name, layer = 0) => figure(name)?.renderers[layer].data_source.data;
window.isNew = name => columns(name) != null && !columns(name).value[0].seen;
"""


def find_chromium():
    names = [os.environ.get("PLFE_CHROMIUM"), "chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, filter(None, names))), None)


@contextmanager
def chromium():
    # Imported here, since the tests of the oldest libraries run with no browser.
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def dashboard(*arguments, command=None):
    """Start the command on a free port. Gives its URL and its process."""
    command = command or [
        Path(sys.executable).with_name("plfe"),
        "dashboard",
        "--port",
        "0",
        *arguments,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://\S+", process.stdout.readline())[0], process
        finally:
            process.terminate()


@dataclass
class Image:
    """The values that a map has plotted, at the centres of its pixels."""

    values: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Page:
    """One tab on the dashboard. `faults` collects console errors, dialogs and outside requests."""

    def __init__(self, browser, url, script="", **options):
        self.faults = []
        self.tab = tab = browser.new_page(**{"viewport": LAPTOP} | options)
        tab.set_default_timeout(PATIENCE)
        tab.add_init_script(_HELPERS + script)
        tab.on("console", lambda line: line.type == "error" and self.faults.append(line.text))
        tab.on("pageerror", lambda error: self.faults.append(str(error)))
        tab.on("dialog", lambda dialog: (self.faults.append("a script ran"), dialog.dismiss()))
        tab.on("request", lambda request: self._check(request.url))
        tab.on("websocket", lambda socket: self._check(socket.url))
        tab.goto(url)

    def _check(self, url):
        if urlsplit(url).hostname not in (None, "127.0.0.1"):
            self.faults.append(f"a request left loopback: {url}")

    def open(self, view):
        self.tab.locator(".bk-tab", has_text=view).click()

    def wait_for(self, name):
        """Wait until the map called `name` has a picture that `image` has not yet returned."""
        self.tab.wait_for_function("isNew", arg=name, polling=20)

    def settle(self):
        """Wait until no work has been shown for a while."""
        working = self.tab.locator(".working")
        while True:
            working.first.wait_for(state="detached")
            self.tab.wait_for_timeout(400)
            if not working.count():
                return

    def skip(self, name):
        """Take the picture now on a map as seen."""
        self.tab.evaluate("name => { columns(name).value[0].seen = true }", name)

    def image(self, name, until=lambda image: True):
        """The next picture on a map that satisfies `until`."""
        while True:
            self.wait_for(name)
            image = self.read(name)
            if until(image):
                return image

    def read(self, name):
        """The picture that is on a map now."""
        raw, shape, x, y, width, height = self.tab.evaluate(
            """name => {
                const data = columns(name), value = data.value[0];
                value.seen = true;
                const bytes = new Uint8Array(Float32Array.from(value).buffer);
                let text = "";
                for (let i = 0; i < bytes.length; i += 8192)
                    text += String.fromCharCode.apply(null, bytes.subarray(i, i + 8192));
                return [btoa(text), value.shape, data.x[0], data.y[0], data.dw[0], data.dh[0]];
            }""",
            name,
        )
        rows, columns = ((np.arange(count) + 0.5) / count for count in shape)
        values = np.frombuffer(b64decode(raw), np.float32).reshape(shape)
        return Image(values, x + width * columns, y + height * rows)

    def point_at(self, name, x, y):
        """Move the mouse to the coordinates (x, y) of a map."""
        place = self.tab.evaluate(
            """([name, x, y]) => {
                const view = Bokeh.index.find_one(figure(name));
                const box = view.el.getBoundingClientRect();
                const {x_scale, y_scale} = view.frame;
                return [box.x + x_scale.compute(x), box.y + y_scale.compute(y)];
            }""",
            [name, x, y],
        )
        self.tab.mouse.move(*place)
        return place

    def zoom(self, name, x, y, notches=1):
        """Turn the wheel towards a point."""
        self.point_at(name, x, y)
        for _ in range(notches):
            self.tab.mouse.wheel(0, -300)

    def control(self, label, kind):
        """The visible widget with this label."""
        group = self.tab.locator(".bk-input-group", has_text=label)
        return group.locator(kind).filter(visible=True)

    def checkbox(self, label):
        return self.tab.locator(".bk-Checkbox", has_text=label).locator("input")

    def slide(self, label, steps):
        """Move a slider with the arrow keys."""
        for _ in range(abs(steps)):
            self.control(label, ".noUi-handle").first.press(
                "ArrowRight" if steps > 0 else "ArrowLeft"
            )

    def colour_at(self, name, x, y):
        """The red, green and blue that are on the screen at the coordinates (x, y) of a map."""
        left, top = self.point_at(name, x, y)
        self.tab.mouse.move(0, 0)
        shot = self.tab.screenshot(clip={"x": left, "y": top, "width": 1, "height": 1})
        return PIL.Image.open(io.BytesIO(shot)).convert("RGB").getpixel((0, 0))

    def column(self, name, layer, column):
        """A column of the data that one layer of a map has plotted."""
        script = "([name, layer, column]) => [...columns(name, layer)[column]]"
        return np.array(self.tab.evaluate(script, [name, layer, column]))

    def download(self, label, folder):
        """Press a button that saves a file, and give that file."""
        with self.tab.expect_download() as started:
            self.tab.get_by_text(label).click()
        path = folder / started.value.suggested_filename
        started.value.save_as(path)
        return path

    def upload(self, name, text):
        file = {"name": name, "mimeType": "text/plain", "buffer": text.encode()}
        self.tab.locator("input[type=file]").filter(visible=True).set_input_files(file)


def misfits(pixels, truth, wet):
    """The errors of a picture, which may lack values only on land and beside a coast."""
    open_water = binary_erosion(wet, iterations=len(wet) // 25)
    return (pixels - truth)[open_water | np.isfinite(pixels + truth)]


def error_of(image, day="2020-01-01", name="ssh"):
    """The true RMS error of a picture of the demo ocean."""
    window = xr.Dataset(coords={"lon": image.x, "lat": image.y, "time": np.datetime64(day)})
    truth = plfe.demo_ocean(depths=[0], truth_at=window)[name].squeeze().values
    wet = plfe.demo_ocean().ssh.notnull().sel(lon=image.x, lat=image.y, method="nearest").values
    return np.sqrt(np.mean(misfits(image.values, truth, wet) ** 2))


def is_zoomed(width):
    return lambda image: np.ptp(image.x) < width
