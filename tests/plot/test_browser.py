"""The explorer and the displays, in Chromium, against JupyterLab on loopback."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import nbformat
import pytest
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

from tests.jupyter import jupyter_home  # noqa: F401

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = [
    pytest.mark.browser,
    pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver"),
]

MARKUP = "<i class=injected>x</i>"
CELLS = [
    f"""import bandmorph as bm
scene = bm.demo_scene(256).assign_coords(band=["blue", "green", "red", {MARKUP!r}])
display(bm.write(scene, "<i class=injected>$x$.tif", chunks=128))
display(bm.footprint("disk:3"), bm.fit_order(scene, "band:3"), bm.plan(bm.asf(scene.chunk())))""",
    "tile = scene + 0\nbm.plot.explore(tile, size=96, nodata=0)",
]
# Nothing here may call out: no news, no update check, no extension catalogue.
SERVER = """-m jupyterlab --no-browser --ip=127.0.0.1 --port=0 --allow-root --expose-app-in-browser
    --LabApp.news_url= --LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate
    --LabApp.extension_manager=readonly --ServerApp.terminals_enabled=False"""
BROWSER = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1400,1500"""


@pytest.fixture
def notebook_url(tmp_path, monkeypatch):
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "a.ipynb")
    settings = tmp_path / "settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    quiet = {"fetchNews": "false", "checkForUpdates": False}
    (settings / "notification.jupyterlab-settings").write_text(json.dumps(quiet))
    monkeypatch.setenv("JUPYTERLAB_SETTINGS_DIR", str(settings.parents[1]))
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", str(tmp_path / "runtime"))
    monkeypatch.setenv("JUPYTER_TOKEN", token := secrets.token_hex())
    server = subprocess.Popen([sys.executable, *SERVER.split()], cwd=tmp_path)
    try:
        info, deadline = tmp_path / f"runtime/jpserver-{server.pid}.json", time.monotonic() + 120
        while not (info.exists() and info.read_text().rstrip().endswith("}")):
            assert server.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        port = json.loads(info.read_text())["port"]
        yield f"http://127.0.0.1:{port}/doc/tree/a.ipynb?token={token}"
    finally:
        server.terminate()
        server.wait(60)


@pytest.fixture
def browser(tmp_path, monkeypatch):
    monkeypatch.setenv("SE_OFFLINE", "true")
    monkeypatch.setenv("SE_AVOID_STATS", "true")
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    flags = [*BROWSER.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in flags:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


def test_a_user_explores_a_scene(notebook_url, browser, tmp_path):
    wait = WebDriverWait(browser, 120, 0.2, [StaleElementReferenceException]).until

    def find(selector):
        return wait(lambda _: browser.find_element("css selector", selector))

    def picture_when(text):
        """The picture's pixels as the browser shows them, once the status says `text`."""
        wait(lambda _: text in find(".bandmorph-status").text)
        script = """const image = arguments[0], canvas = document.createElement("canvas");
            if (!image.complete || !image.naturalWidth) return null;
            canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
            return canvas.toDataURL();"""
        return wait(lambda _: browser.execute_script(script, find(".bandmorph-picture")))

    def enter(control, text):
        box = find(f".bandmorph-{control} input")
        box.send_keys(Keys.CONTROL, "a")
        box.send_keys(text, Keys.ENTER)

    browser.get(notebook_url)
    kernel = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
    wait(lambda _: browser.execute_script(f"return {kernel}?.status == 'idle'"))
    browser.execute_script("jupyterapp.commands.execute('notebook:run-all-cells')")

    pictures = [picture_when("bm.median(tile, footprint=3, nodata=0)")]
    assert find(".bandmorph-status").text.startswith("Exact")
    assert find(".widget-hprogress .progress-bar-success").is_displayed()
    assert find(".jp-RenderedHTML svg path").size["width"] == pytest.approx(120, abs=2)
    assert find(".jp-RenderedHTML code").text.endswith("<i class=injected>$x$.tif")
    assert "passes" in find(".jp-RenderedHTML table").text

    Select(find(".bandmorph-operator select")).select_by_visible_text("asf")
    pictures.append(picture_when("Approximate: regions that leave the crop"))
    enter("sizes", MARKUP)
    wait(lambda _: "Bad footprint '<i'" in find(".bandmorph-status").text)
    enter("sizes", "3,9")
    pictures.append(picture_when("bm.asf(tile, sizes=[3, 9]"))
    enter("order", "band:swir")  # the error lists the names of the bands
    wait(lambda _: MARKUP in find(".bandmorph-status").text)
    assert not browser.find_elements("css selector", ".injected")
    enter("order", "marginal")
    pictures.append(picture_when("order='marginal'"))
    assert len(set(pictures)) == 4
    find(".bandmorph-row .noUi-handle").send_keys(Keys.HOME)
    wait(lambda _: picture_when("Approximate") not in pictures)
    # Any cell can move the image to another name.
    browser.execute_script(f"{kernel}.requestExecute({{code: 'moved, tile = tile, None'}})")
    picture_when("bm.asf(moved, ")
    browser.save_screenshot(tmp_path / "explorer.png")
