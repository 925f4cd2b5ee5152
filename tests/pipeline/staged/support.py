"""Stops a write at a chosen file, as a kill would."""

import contextlib
import itertools
from unittest import mock

from bandmorph.io.storage.folders import LocalFolder


@contextlib.contextmanager
def stopped_at(count, naming=""):
    """Every file after the first `count` whose key holds `naming` interrupts the write."""
    create, made = LocalFolder.create, itertools.count()

    def counted(folder, key, *more, **options):
        if naming in key and next(made) >= count:
            raise KeyboardInterrupt
        return create(folder, key, *more, **options)

    with mock.patch.object(LocalFolder, "create", counted), contextlib.suppress(KeyboardInterrupt):
        yield
