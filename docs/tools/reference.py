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
from bandmorph.cli import build_parser

_WIDTH = 74
_SHARED_PARAMETERS = [(name, text) for name, (_, text) in _KEYWORDS.items()]
_SHARED_GROUPS = ("writing", "reading", "running")


def _prose(text: str) -> str:
    """Docstring text as Markdown, with no accidental tags or emphasis outside code."""
    parts = re.split(r"(``.*?``|`.*?`)", text, flags=re.DOTALL)
    parts[::2] = [re.sub(r"([*\[\]])", r"\\\1", html.escape(part, False)) for part in parts[::2]]
    return "".join(parts)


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
    yield f"### `{name}`"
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


def python_reference() -> Iterator[str]:
    public = _members(bm)
    sections: dict[str, list[str]] = {"Operators": [], "Functions": [], "Classes": [], "Errors": []}
    for name, value in public.items():
        if inspect.isclass(value):
            sections["Errors" if issubclass(value, Exception) else "Classes"].append(name)
        elif callable(value):
            sections["Operators" if name in OPERATORS else "Functions"].append(name)
    yield from ("## Shared parameters", _table("Parameter", _SHARED_PARAMETERS))
    for title, names in sections.items():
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


def command_reference() -> Iterator[str]:
    commands = next(a.choices for a in build_parser()._actions if isinstance(a.choices, dict))
    groups = commands["median"]._action_groups
    shared = {g.title: _options(g) for g in groups if g.title.startswith(_SHARED_GROUPS)}
    yield "## Shared options"
    yield from (_table(title.capitalize(), rows) for title, rows in shared.items())
    for name, parser in sorted(commands.items()):
        yield from (f"## {name}", _prose(parser.description or ""))
        if examples := re.findall(r"^ +(bandmorph .*)", parser.epilog or "", re.MULTILINE):
            yield "```bash\n" + "\n".join(examples) + "\n```"
        rows = [row for group in parser._action_groups for row in _options(group)]
        taken = {title.split()[0]: part for title, part in shared.items() if set(part) <= set(rows)}
        if own := [row for row in rows if not any(row in part for part in taken.values())]:
            yield _table("Argument", own)
        if taken:
            yield f"It takes the [shared options](#shared-options) for {', '.join(taken)}."


def on_page_markdown(markdown: str, **_: Any) -> str:
    makers = {"python": python_reference, "commands": command_reference}
    return re.sub(r"<!-- generated: (\w+) -->", lambda m: "\n\n".join(makers[m[1]]()), markdown)
