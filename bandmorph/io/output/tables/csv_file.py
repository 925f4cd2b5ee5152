"""CSV, which has no place for a record: a file beside it holds that, and says whose it is."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from xxhash import xxh3_128

from bandmorph.io.output.paths import RECORD_FILE
from bandmorph.io.output.sink import WHOLE
from bandmorph.io.output.tables.rows import Table, spelled
from bandmorph.io.output.tables.table_file import RECORD, VERSION, VERSION_KEY, TableFile
from bandmorph.io.storage.folders import Folder, open_folder

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_MISSING = {"nan": "", "NaT": ""}
_START_BYTES = 2048  # by which a cut file is told from another
_READ_BYTES = 2**24


class CsvFile(TableFile):
    name = "CSV"
    holds_outlines = False
    own_columns = ()

    def write(self, table: Table, staging: Folder) -> dict[str, bytes]:
        checksum, size, start = xxh3_128(), 0, b""
        with staging.create(WHOLE) as file:
            for piece in map(str.encode, _text(table)):
                file.write(piece)
                checksum.update(piece)
                size += len(piece)
                start += piece[: _START_BYTES - len(start)]
        this = {
            RECORD: table.record,
            "bytes": size,
            "xxh3_128": checksum.hexdigest(),
            "start": start.decode("latin-1"),
        }
        # The record is published first. Should the job stop there, the old file is still known.
        entries = [this, *filter(None, [self._own_entry()])]
        document = json.dumps({VERSION_KEY: VERSION, "files": entries}, indent=2)
        return {RECORD_FILE: document.encode()}

    def recorded(self) -> Any:
        entry = self._own_entry()
        return entry and entry.get(RECORD)

    def is_cut(self) -> bool:
        start = self._head(_START_BYTES).decode("latin-1")
        alike = [entry for entry in self._entries() if entry["start"].startswith(start)]
        return any(self._size() < entry["bytes"] for entry in alike) and not self._own_entry()

    def _compared(self, column: str) -> str:
        return _cell(column)

    def _entries(self) -> list[dict[str, Any]]:
        """What the file beside this one says, unless it is damaged."""
        types = {"bytes": int, "xxh3_128": str, "start": str}
        with suppress(ValueError, LookupError, TypeError):
            entries = json.loads(open_folder(self.place.root + RECORD_FILE).get("") or b"")["files"]
            if all(isinstance(entry[key], types[key]) for entry in entries for key in types):
                return entries
        return []

    def _own_entry(self) -> dict[str, Any] | None:
        entries = self._entries()
        if not entries or not self._head(1):
            return None
        size, checksum = self._size(), xxh3_128()
        if all(entry["bytes"] != size for entry in entries):
            return None
        for start in range(0, size, _READ_BYTES):
            checksum.update(self.place.get("", start, _READ_BYTES) or b"")
        return next((each for each in entries if each["xxh3_128"] == checksum.hexdigest()), None)


def _text(table: Table) -> Iterator[str]:
    yield ",".join(map(_cell, table.header.columns)) + "\n"
    for rows in table.pieces:
        columns = (spelled(values, _cell, _MISSING) for values in rows.columns.values())
        yield "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _cell(text: str) -> str:
    """Text that a spreadsheet shows, and does not run."""
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
