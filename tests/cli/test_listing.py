"""The list of commands, in `--help` and in the manual's reference."""

import re
import runpy
from pathlib import Path
from typing import Unpack
from xml.etree import ElementTree

import pytest

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.api.declaration import ImageT, Options, operator
from bandmorph.cli import build_parser, listing

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "docs/tools/reference.py"))


def helped():
    """The commands and lines under each heading of the help."""
    text = build_parser().format_help().partition("\noptions:")[0]
    parts = re.findall(r"^(\w.*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {task: dict(row.split(maxsplit=1) for row in rows.splitlines()) for task, rows in parts}


def test_help_lists_each_command_once_under_its_task_in_80_columns():
    parser = build_parser()
    assert helped() == listing.GROUPS  # so no line is cut, and no command lacks a group
    listed = [name for group in listing.GROUPS.values() for name in group]
    assert sorted(listed) == sorted(parser.get_default("known"))
    assert max(map(len, parser.format_help().splitlines())) <= 80


def test_a_new_operator_cannot_go_missing(monkeypatch):
    monkeypatch.setitem(OPERATORS, "blur_twice", OPERATORS["asf"])
    assert helped()[listing.OTHERS]["blur-twice"].startswith("Remove bright and dark noise")
    assert "{#blur-twice}" in "".join(REFERENCE["command_reference"]())


def rendered(parts):
    markdown = pytest.importorskip("markdown")
    extensions = ["attr_list", "fenced_code", "tables", "toc"]
    page = markdown.markdown("\n\n".join(parts), extensions=extensions)
    return ElementTree.fromstring(f"<page>{page}</page>")


def anchors(parts):
    """The anchors under each heading."""
    found = {}
    for element in rendered(parts):
        if element.tag == "h2":
            under = found["".join(element.itertext())] = []
        elif element.tag == "h3":
            under.append(element.get("id"))
    return found


def test_both_references_are_grouped_by_task_and_anchors_are_names():
    commands = anchors(REFERENCE["command_reference"]())
    assert commands == {"Shared options": []} | {k: list(v) for k, v in listing.GROUPS.items()}
    python = anchors(REFERENCE["python_reference"]())
    assert python["Elevation"] == [name.replace("-", "_") for name in commands["Elevation"]]
    assert "plotshow" in python["bm.plot"] and "paint" in python["Objects and polygons"]
    every = [name for task, names in python.items() if "bm." not in task for name in names]
    assert sorted(every) == sorted(name for name in bm.__all__ if callable(getattr(bm, name)))


def test_the_notes_of_an_operator_keep_their_lists():
    @operator(command=False)
    def noted(image: ImageT, size: int = 3, **options: Unpack[Options]) -> ImageT:
        """Do nothing.

        Parameters
        ----------
        size
            The side.

        Notes
        -----
        The rules are:
        - A patch <b> of `a * b`
          never changes.
          * It is 2 * 3 * 4.
        - So is
          this.
        The steps are:
        1. One
           step.
        2. Two.

        Examples
        --------
        >>> 1
        """

    page = rendered(REFERENCE["_docstring"](noted))

    def texts(path):
        return [" ".join("".join(each.itertext()).split()) for each in page.findall(path)]

    assert texts("ul/li") == ["A patch <b> of a * b never changes. It is 2 * 3 * 4.", "So is this."]
    assert texts("ul/li/ul/li") == ["It is 2 * 3 * 4."]
    assert texts("ol/li") == ["One step.", "Two."]
    assert texts("p")[-3:] == ["Notes", "The rules are:", "The steps are:"]
    assert "size The side." in texts("table/tbody/tr")
