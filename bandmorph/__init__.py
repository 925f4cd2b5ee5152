"""Exact, fast mathematical morphology on multi-band rasters of any size.

The public names are listed in `__init__.pyi`. Each is imported when first used, so that
importing the package, and `bandmorph --help`, take no time.
"""

import lazy_loader

from bandmorph._after_import import import_after
from bandmorph._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

import_after("xarray", "bandmorph.api.accessor")
