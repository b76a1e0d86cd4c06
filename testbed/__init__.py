"""A hardware-in-the-loop SDR testbed for full-duplex MIMO relaying.

The public API is the names in ``__init__.pyi``, which docs/api.md describes. Each is imported on first
use, so that a command or a worker process loads only what it needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
