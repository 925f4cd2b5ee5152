"""The built manual, opened from disk in Chromium. Its notebooks run only if they are not cached."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest
from selenium.webdriver.support.ui import WebDriverWait

from tests.jupyter import jupyter_home  # noqa: F401
from tests.plot.test_browser import CHROMIUM, DRIVER, browser  # noqa: F401

pytestmark = [
    pytest.mark.browser,
    pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver"),
    pytest.mark.xdist_group("site"),
]

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "docs/notebooks").glob("*.ipynb"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--no-strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, env={**os.environ, "RUN_NOTEBOOKS": "true"}, check=True)
    return folder


class Reader:
    def __init__(self, driver, site):
        self.driver, self.site = driver, site
        self.wait = WebDriverWait(driver, 60, 0.05).until

    def open(self, page, width=1280):
        self.driver.set_window_size(width, 900)
        self.driver.get((self.site / page).as_uri())

    def find(self, selector):
        return self.wait(lambda driver: driver.find_element("css selector", selector))

    def each(self, selector, value):
        """A JavaScript expression of `it`, for each element."""
        script = f"return [...document.querySelectorAll(arguments[0])].map(it => {value})"
        return self.driver.execute_script(script, selector)

    def search(self, word):
        """The pages that are found, best first."""
        self.open("index.html")
        box = self.find(".md-search__input")
        box.click()
        # All at once, since typing would show the results of each first few letters too.
        script = "arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('keyup'))"
        self.driver.execute_script(script, box, word)
        links = self.wait(lambda _: self.each(".md-search-result__item > a:first-child", "it.href"))
        return [path_of(link).relative_to(self.site).as_posix() for link in links]


def path_of(url):
    return Path(url2pathname(urlsplit(url).path))


@pytest.fixture
def reader(browser, site):  # noqa: F811
    return Reader(browser, site)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_can_be_read_and_downloaded(notebook, reader):
    reader.open(f"notebooks/{notebook.stem}.html")
    widths = reader.each("article img", "it.naturalWidth")
    cells = [cell for cell in json.loads(notebook.read_bytes())["cells"] if "outputs" in cell]
    drawing = [c for c in cells if re.search(r"^bm\.plot\.", "".join(c["source"]), re.MULTILINE)]
    assert len(widths) >= len(drawing) > 0 and min(widths) > 100
    (download,) = reader.each("article a[download]", "it.href")
    assert path_of(download).read_bytes() == notebook.read_bytes()
    printed = "\n".join(reader.each("article .output", "it.textContent"))
    private = (str(ROOT), tempfile.gettempdir(), "127.0.0.1", "compiling", "Box(", "object at 0x")
    assert printed and not [text for text in private if text in printed]
    if notebook.stem == "cluster":
        assert "run on a small scene" in reader.find("article blockquote").text


@pytest.mark.parametrize("page", ["performance.html", "notebooks/denoise.html"])
def test_a_picture_opens_on_a_tap(page, reader):
    reader.open(page)
    picture = reader.find("article img")
    picture.click()
    large = reader.find(".gslide.current img")
    assert large.get_property("src") == picture.get_property("src")
    reader.wait(lambda _: large.size["width"] > picture.size["width"])


def test_a_thumbnail_leads_to_its_recipe(reader):
    reader.open("index.html")
    links = reader.each(".grid.cards img", "it.closest('a').href")
    assert sorted(map(path_of, links)) == sorted(reader.site.glob("recipes/*.html")) != []
    reader.find(".grid.cards img").click()
    reader.wait(lambda driver: driver.current_url == links[0])


def test_no_table_hides_a_column_and_no_page_needs_the_network(reader):
    room = "Math.min(it.clientWidth, it.closest('article').clientWidth)"
    is_cut = f"it.scrollWidth > {room} + 1 && it.rows[0].innerHTML"
    tables, cut, remote = 0, [], []
    for page in sorted(set(reader.site.rglob("*.html")) - {reader.site / "404.html"}):
        reader.open(page)
        sources = reader.each("[src], link[href]", "it.src || it.href")
        remote += [source for source in sources if not source.startswith(("file:", "data:"))]
        for width in (1280, 1366):
            reader.driver.set_window_size(width, 900)
            reader.wait(lambda driver, w=width: driver.execute_script("return innerWidth") == w)
            found = reader.each("article table", is_cut)
            tables += len(found)
            cut += [(page.name, width, heading) for heading in found if heading]
    assert tables and not cut and not remote


def test_the_search_puts_tasks_first(reader):
    assert reader.search("DEM")[0] == "recipes/dem.html"
    last = {"api.html", "cli.html", "benchmarks.html", "contributing.html"}
    for word in ("sieve", "majority", "voids", "hectares", "NDVI", "cloud"):
        pages = reader.search(word)
        assert pages[0] not in last, (word, pages)
        assert pages == sorted(pages, key=last.__contains__), word
    assert "api.html" in reader.search("fit_order")
