"""A run's log, as plain lines or as a JSON object for each line."""

import contextlib
import json
import logging
import sys
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime

from bandmorph.errors import printable
from bandmorph.io.storage.remote import redact

log = logging.getLogger("bandmorph.jobs")


def event(name: str, message: object, level: int = logging.INFO, **fields: object) -> None:
    log.log(level, message, extra={"event": name, "fields": fields})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time, level = datetime.fromtimestamp(record.created, UTC), record.levelname.lower()
        message = redact(record.getMessage())
        if not self._as_json:
            return f"{time:%Y-%m-%dT%H:%M:%SZ} {level:<7} {printable(message)}"
        head = {"time": time.isoformat(timespec="milliseconds"), "level": level}
        head |= {"event": getattr(record, "event", "log"), "message": message}
        return json.dumps(head | getattr(record, "fields", {}))


@contextlib.contextmanager
def to_standard_error(form: str) -> Iterator[None]:
    """Log there in this form, warnings too."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(form == "json"))
    ours, compiling = logging.getLogger("bandmorph"), logging.getLogger("bandmorph.compile")
    before = [(each, each.handlers, each.propagate, each.level) for each in (ours, compiling, log)]
    ours.handlers, ours.propagate = [handler], False
    log.setLevel(logging.INFO)
    if form == "json":  # the notice of compiling is a plain line
        compiling.handlers, compiling.propagate = [], True
        handler.addFilter(lambda it: it.name != compiling.name or it.levelno < logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: log.warning("%s", text)  # type: ignore[assignment]
            yield
    finally:
        for each, handlers, propagate, level in before:
            each.handlers, each.propagate = handlers, propagate
            each.setLevel(level)
