"""A MkDocs hook that puts tasks first in the search, and lets it work from disk."""

import json
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.pages import Page

# A word counts 1,000 times as much in a heading as in text, and references have a heading for
# every name. So only a very small weight puts them after the guides that use a word.
_WEIGHTS = {
    "recipes/*": 4,
    "notebooks/*": 0.5,
    **dict.fromkeys(("api.md", "cli.md"), 1e-4),
    **dict.fromkeys(("benchmarks.md", "contributing.md"), 1e-5),
}
# Browsers start no worker from a file, but they do from a string. Material's `offline` plugin
# would fetch a script from a CDN for this.
_WORKER = """if (location.protocol === "file:") window.Worker = class extends Worker {
  constructor() { super(URL.createObjectURL(new Blob([SOURCE]))); }
};
"""
_WORKER_PATH = "search/worker_from_disk.js"


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [_WORKER_PATH]


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    for pattern, weight in _WEIGHTS.items():
        if fnmatch(page.file.src_uri, pattern):
            page.meta.setdefault("search", {"boost": weight})
    return markdown


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    (site / _WORKER_PATH).write_text(_WORKER.replace("SOURCE", source), encoding="utf-8")
    index = (site / "search/search_index.json").read_text(encoding="utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", encoding="utf-8")
