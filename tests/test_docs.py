"""Runs the examples of the README and the manual, a page at a time.

A page's blocks run in sequence, in an empty folder that holds the demo scene as scene.tif. On the
line before a block, `<!-- file: NAME -->` saves it instead, and `<!-- not run: why -->` only
checks its syntax.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

import bandmorph as bm
from bandmorph import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]  # recipes have their own test
PYTHON, SHELL = ("python", "py"), ("bash", "sh", "shell")
_BLOCK = re.compile(
    r"^(?P<notes>(?: *<!--.*-->\n+)*)(?P<fence> *`{3,})(?P<language>\w*).*\n"
    r"(?P<code>(?:.*\n)*?)(?P=fence) *$",
    re.MULTILINE,
)


class Block(NamedTuple):
    line: int
    language: str
    code: str
    file: str | None
    runs: bool


def blocks_of(text):
    for match in _BLOCK.finditer(text):
        file = re.search(r"<!-- file: (.+?) -->", match["notes"])
        runs = not file and not re.search(r"<!-- not run: \S", match["notes"])
        line = text.count("\n", 0, match.start("code"))
        yield Block(line, match["language"], textwrap.dedent(match["code"]), file and file[1], runs)


def lines_of(script):
    lines = map(str.strip, script.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def exit_code(call, words):
    handler = signal.getsignal(signal.SIGTERM)
    try:
        return call(words)
    except SystemExit as error:  # --help and --version
        return error.code
    finally:
        signal.signal(signal.SIGTERM, handler)


def parse_script(script):
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    for line in lines_of(script):
        if line.startswith("bandmorph "):
            words = shlex.split(re.split(r"\s(?:[|;&]|\d?>)", line)[0], comments=True)
            assert not exit_code(lambda words: cli._parse(words) and 0, words[1:]), line


def run_script(script):
    """Plain commands of ours run in this process, which saves their start-up time."""
    lines = lines_of(script)
    unquoted = (re.sub(r'"[^"$`\\]*"', "", line) for line in lines)
    if all(re.fullmatch(r"bandmorph [^|&;<>$`*?~(){}\[\]]*", line) for line in unquoted):
        for line in lines:
            assert not exit_code(cli.main, shlex.split(line, comments=True)[1:]), line
        return
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    subprocess.run(command, env={**os.environ, "PATH": path}, check=True, timeout=300)


def run_page(text, name, languages=PYTHON + SHELL):
    namespace = {"__name__": "__main__"}
    for block in blocks_of(text):
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.code, encoding="utf-8")
        if block.language not in languages:
            continue
        if block.language in PYTHON:
            code = compile("\n" * block.line + block.code, name, "exec")
            if block.runs:
                exec(code, namespace)
        else:
            (run_script if block.runs else parse_script)(block.code)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return bm.write(bm.demo_scene(256), tmp_path_factory.mktemp("docs") / "scene.tif").path


@pytest.fixture
def folder(scene, tmp_path, monkeypatch):
    shutil.copy(scene, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.sweep
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, folder):
    text = page.read_text(encoding="utf-8")
    fences = re.findall(r"^ *```", text, re.MULTILINE)
    assert len(fences) == 2 * len(list(blocks_of(text))), "a block is not closed"
    run_page(text, str(page))


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("```python\nassert 1 == 2\n```", AssertionError),
        ("- A list\n\n    ```python\n    1 / 0\n    ```", ZeroDivisionError),
        ("```bash\nbandmorph median \\\n  missing.tif -o out.tif\n```", AssertionError),
        ("```bash\nfalse | cat\ntrue\n```", subprocess.CalledProcessError),
        ("<!-- not run: slow -->\n```bash\nbandmorph median a -o b --size 3\n```", bm.InputError),
        ("<!-- not run: slow -->\n```python\ndef\n```", SyntaxError),
    ],
)
def test_a_broken_example_fails(text, error, folder):
    with pytest.raises(error):
        run_page(text, "page.md")


def test_a_block_can_be_saved_or_skipped(folder):
    saved = "<!-- file: jobs/a.yaml -->\n```yaml\na: 1\n```\n"
    run_page(f"{saved}\n<!-- not run: slow -->\n```bash\ntouch skipped\n```", "page.md")
    assert (folder / "jobs/a.yaml").read_text() == "a: 1\n"
    assert not (folder / "skipped").exists()


def test_no_two_pages_write_one_file():
    """A reader tries them all in the folder of samples, and no output is replaced unasked."""
    written = [
        name
        for page in (ROOT / "docs").rglob("*.md")
        for name in set(
            re.findall(r'(?:-o |--preview |, ")(\w+\.(?:tif|png|gpkg))', page.read_text("utf-8"))
        )
    ]
    assert len(written) > 30 and sorted(written) == sorted(set(written))
