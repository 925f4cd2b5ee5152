"""A MkDocs hook that runs each notebook, and shows it as a page with a link to its file."""

import hashlib
import logging
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbconvert import MarkdownExporter
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_output

import bandmorph

log = logging.getLogger("mkdocs.hooks.notebooks")
_CACHE = Path(__file__).parents[2] / ".cache/notebooks"
# Cells of one line that would make a build take minutes and gigabytes.
_SMALLER = {"cluster": "REPEATS = 6"}
_WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"
_WIDGET_STATE = "application/vnd.jupyter.widget-state+json"
_TEMPLATE = """{% extends 'markdown/index.md.j2' %}
{% macro printed(text) %}
```{ .text .output .no-copy }
{{ text.rstrip() | strip_ansi }}
```
{% endmacro %}
{% block stream %}{{ printed(output.text) }}{% endblock %}
{% block data_text scoped %}{{ printed(output.data['text/plain']) }}{% endblock %}
{% block data_html scoped %}
{# The theme styles only tables that have no class. #}
<div class="output">{{ output.data['text/html'] | replace(' border="1" class="dataframe"', '') }}
</div>
{% endblock %}
{% block data_png %}
![The picture that the cell draws]({{ output.metadata.filenames['image/png'] | path2url }})
{% endblock %}
"""


class _NotebookPage(File):
    """It keeps the notebook's path, so one link serves both the site and a checkout."""

    def is_documentation_page(self) -> bool:
        return True


def _shrink(notebook: NotebookNode, line: str) -> str:
    """Put `line` in place of the cell that sets the same name, and say so."""
    start = line.partition("=")[0] + "="
    (cell,) = (cell for cell in notebook.cells if re.fullmatch(f"{start}.*", cell.source))
    stored, cell.source = cell.source, line
    return f"This page was run on a small scene, with `{line}`. The download has `{stored}`."


def _executed(notebook: NotebookNode, name: str) -> NotebookNode:
    """Run it in an empty folder, unless it has run with the same cells and the same package."""
    sources = sorted(Path(bandmorph.__file__).parent.rglob("*.py"))
    parts = [repr(notebook.cells).encode(), *map(Path.read_bytes, [Path(__file__), *sources])]
    cached = _CACHE / f"{name}-{hashlib.sha256(b''.join(parts)).hexdigest()[:16]}.ipynb"
    if not cached.exists():
        log.info("Running %s.ipynb. RUN_NOTEBOOKS=false builds without that.", name)
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary).resolve()
            resources = {"metadata": {"path": folder}}
            try:
                NotebookClient(notebook, resources=resources, coalesce_streams=True).execute()
            except CellExecutionError as error:
                raise PluginError(f"{name}.ipynb failed. {error}") from error
        _CACHE.mkdir(parents=True, exist_ok=True)
        for stale in _CACHE.glob(f"{name}-*"):
            stale.unlink()
        partial = cached.with_suffix(".partial")
        partial.write_text(nbformat.writes(notebook).replace(f"{folder}/", ""), encoding="utf-8")
        partial.replace(cached)
    return nbformat.read(cached, 4)


def _widgets(key: str, models: dict[str, Any]) -> Iterator[NotebookNode]:
    yield models[key]
    for child in models[key].state.get("children", ()):
        yield from _widgets(child.removeprefix("IPY_MODEL_"), models)


def _static(output: NotebookNode, models: dict[str, Any]) -> Iterator[NotebookNode]:
    """What a page can show of an output."""
    data = output.get("data", {})
    if _WIDGET_VIEW in data:
        widgets = list(_widgets(data[_WIDGET_VIEW].model_id, models))
        if any(widget.model_name.endswith("ProgressModel") for widget in widgets):
            return
        note = "*In Jupyter, this cell shows controls that you can change.*"
        yield new_output("display_data", {"text/markdown": note})
        for widget in widgets:
            if widget.model_name == "ImageModel" and (picture := widget.buffers[0].data):
                yield new_output("display_data", {"image/png": picture})
    elif "xr-wrap" in data.get("text/html", ""):  # xarray's HTML cuts its columns short
        yield new_output("display_data", {"text/plain": data["text/plain"]})
    elif output.get("name") != "stderr":  # logs tell of the machine that builds the site
        yield output


def _page(file: File, runs: bool) -> tuple[str, dict[str, bytes]]:
    """A notebook's Markdown, and its pictures by their relative paths."""
    notebook = nbformat.reads(file.content_string, 4)
    notes = [f'<a href="files/{file.name}.ipynb" download>Download this notebook</a> to run it.']
    if runs:
        if file.name in _SMALLER:
            notes.append(_shrink(notebook, _SMALLER[file.name]))
        notebook = _executed(notebook, file.name)
    else:
        notes.append("This page was built without its outputs.")
    models = notebook.metadata.get("widgets", {}).get(_WIDGET_STATE, {}).get("state", {})
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [shown for output in cell.outputs for shown in _static(output, models)]
    notebook.cells.insert(1, new_markdown_cell("> " + " ".join(notes)))
    names = {"unique_key": file.name, "output_files_dir": "files"}
    text, resources = MarkdownExporter(raw_template=_TEMPLATE).from_notebook_node(notebook, names)
    # Lines of code need the room of the table of contents.
    return f"---\nhide: [toc]\n---\n{text}", resources["outputs"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        text, pictures = _page(file, config.extra["run_notebooks"])
        files.remove(file)
        files.append(_NotebookPage.generated(config, file.src_uri, content=text))
        for path, content in {f"files/{file.name}.ipynb": file.content_bytes, **pictures}.items():
            place = Path(file.src_uri).parent / path
            files.append(File.generated(config, place.as_posix(), content=content))
    return files
