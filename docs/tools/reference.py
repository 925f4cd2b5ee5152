"""A MkDocs hook that fills the reference pages from the package as it is when imported.

Reading the source would not do: operators get their shared parameters at import.
"""

import argparse
import html
import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.api.declaration import _KEYWORDS
from bandmorph.cli import build_parser, listing

_WIDTH = 74
_SHARED_PARAMETERS = [(name, text) for name, (_, text) in _KEYWORDS.items()]
_SHARED_GROUPS = ("writing", "reading", "running")
# Functions that are no commands, by the command that they are listed after.
_BESIDE = {
    "clean-mask": ["read_mask"],
    "regions": ["polygons", "write_regions", "paint"],
    "fit-order": ["load_order", "key_order"],
}
_LIST_ITEM = re.compile(r"( *)(?:[-*]|(\d+\.)) +(.*)")


def _prose(text: str) -> str:
    """Docstring text as Markdown, with no accidental tags or emphasis outside code."""
    parts = re.split(r"(``.*?``|`.*?`)", text, flags=re.DOTALL)
    parts[::2] = [re.sub(r"([*\[\]])", r"\\\1", html.escape(part, False)) for part in parts[::2]]
    return "".join(parts)


def _notes(text: str) -> str:
    """Paragraphs and lists, with the blank lines and indents that Python-Markdown needs."""
    lines: list[str] = []
    indents: list[int] = []  # of the lists that are open
    for line in text.strip("\n").splitlines():
        indent = len(line) - len(line.lstrip())
        if item := _LIST_ITEM.fullmatch(line):
            lines += [] if indents else [""]
            indents = [*(each for each in indents if each < indent), indent]
            line = f"{'    ' * (len(indents) - 1)}{item[2] or '-'} {item[3]}"
        elif line and indents:
            indents = [each for each in indents if each < indent]
            lines += [] if indents else [""]
            line = "    " * len(indents) + line.lstrip()
        lines.append(line)
    return _prose("\n".join(lines))


def _heading(name: str) -> str:
    """Its anchor keeps the name's case, since `plan` and `Plan` are two entries."""
    return f"### `{name}` {{#{name.replace('.', '')}}}"


def _table(heading: str, rows: list[tuple[str, str]]) -> str:
    cells = ((name, _prose(" ".join(text.split())).replace("|", r"\|")) for name, text in rows)
    return f"| {heading} | |\n|---|---|\n" + "\n".join(f"| `{n}` | {text} |" for n, text in cells)


def _docstring(value: Any) -> Iterator[str]:
    summary, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.MULTILINE)
    yield _prose(summary)
    for title, text in zip(parts[::2], parts[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{text.strip()}\n```"
        elif title in ("Parameters", "Attributes"):
            found = re.findall(r"^(\S.*)\n((?: {4}.*\n?)+)", text, re.MULTILINE)
            rows = [(name, " ".join(lines.split())) for name, lines in found]
            yield _table(title, [row for row in rows if row not in _SHARED_PARAMETERS])
            if set(rows) & set(_SHARED_PARAMETERS):
                yield "The others are [shared](#shared-parameters)."
        elif title == "Notes":
            yield from ("**Notes**", _notes(text))
        else:
            yield f"**{title}.** {_prose(text)}"


def _signature(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    text = str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")
    lines = [name]
    for piece in re.split(r"(?<=, )(?=[\w*]+[=,)])", text):
        if len(lines[-1] + piece) > _WIDTH:
            lines.append("    ")
        lines[-1] += piece
    return "```python\n" + "\n".join(map(str.rstrip, lines)) + "\n```"


def _entry(name: str, value: Any) -> Iterator[str]:
    yield _heading(name)
    if not inspect.isclass(value):
        yield _signature(f"bm.{name}", value)
    yield from _docstring(value)
    for member_name in vars(value) if inspect.isclass(value) else ():
        member = getattr(value, member_name, None)
        is_method = inspect.isroutine(member)
        shown = is_method or isinstance(member, property)
        if shown and not member_name.startswith("_") and member.__doc__:
            full_name = f"{name}.{member_name}"
            yield _signature(full_name, member) if is_method else f"`{full_name}`"
            yield from _docstring(member)


def _members(module: ModuleType) -> dict[str, Any]:
    return {name: getattr(module, name) for name in sorted(module.__all__)}


def _commands() -> dict[str, argparse.ArgumentParser]:
    return next(a.choices for a in build_parser()._actions if isinstance(a.choices, dict))


def _tasks() -> dict[str, dict[str, str]]:
    return listing.grouped({name: each.description or "" for name, each in _commands().items()})


def _sections(public: dict[str, Any]) -> dict[str, list[str]]:
    """The names under each heading. Operators are grouped as their commands are."""
    by_task = {
        task: [
            name
            for command in group
            for name in (command.replace("-", "_"), *_BESIDE.get(command, ()))
            if name in public
        ]
        for task, group in _tasks().items()
    }
    listed = {name for names in by_task.values() for name in names}
    sections = {"General": [], **by_task, "Classes": [], "Errors": []}
    for name, value in public.items():
        if inspect.isclass(value):
            sections["Errors" if issubclass(value, Exception) else "Classes"].append(name)
        elif callable(value) and name not in listed:
            sections["General"].append(name)
    return {title: names for title, names in sections.items() if names}


def python_reference() -> Iterator[str]:
    public = _members(bm)
    yield from ("## Shared parameters", _table("Parameter", _SHARED_PARAMETERS))
    for title, names in _sections(public).items():
        yield f"## {title}"
        for name in names:
            yield from _entry(name, public[name])
    for prefix, module in public.items():
        if inspect.ismodule(module):
            yield f"## `bm.{prefix}`"
            yield from _docstring(module)
            for name, value in _members(module).items():
                yield from _entry(f"{prefix}.{name}", value)


def _options(group: Any) -> list[tuple[str, str]]:
    formatter = argparse.HelpFormatter("bandmorph")
    return [
        (formatter._format_action_invocation(action), formatter._expand_help(action))
        for action in group._group_actions
        if action.help not in (None, argparse.SUPPRESS) and action.dest != "help"
    ]


def _command(
    name: str, parser: argparse.ArgumentParser, shared: dict[str, list[tuple[str, str]]]
) -> Iterator[str]:
    yield from (_heading(name), _prose(parser.description or ""))
    if examples := re.findall(r"^ +(bandmorph .*)", parser.epilog or "", re.MULTILINE):
        yield "```bash\n" + "\n".join(examples) + "\n```"
    rows = [row for group in parser._action_groups for row in _options(group)]
    taken = {title.split()[0]: part for title, part in shared.items() if set(part) <= set(rows)}
    if own := [row for row in rows if not any(row in part for part in taken.values())]:
        yield _table("Argument", own)
    if taken:
        yield f"It takes the [shared options](#shared-options) for {', '.join(taken)}."
    if (function := name.replace("-", "_")) in OPERATORS:
        yield f"[`bm.{function}`](api.md#{function}) describes the operator in full."


def command_reference() -> Iterator[str]:
    commands = _commands()
    groups = commands["median"]._action_groups
    shared = {g.title: _options(g) for g in groups if g.title.startswith(_SHARED_GROUPS)}
    yield "## Shared options"
    yield from (_table(title.capitalize(), rows) for title, rows in shared.items())
    for task, group in _tasks().items():
        yield f"## {task}"
        for name in group:
            yield from _command(name, commands[name], shared)


def on_page_markdown(markdown: str, **_: Any) -> str:
    makers = {"python": python_reference, "commands": command_reference}
    return re.sub(r"<!-- generated: (\w+) -->", lambda m: "\n\n".join(makers[m[1]]()), markdown)
