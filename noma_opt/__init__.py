"""Certified energy-efficient power allocation for mmWave massive-MIMO NOMA.

Names are imported on first use, so that the command line starts without numba, cvxpy or pandas.
"""

import lazy_loader

from noma_opt.interrupts import uninterrupted as _uninterrupted
from noma_opt.pickling import imports as _imports

__version__ = "0.3.0"
_find_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_imports.install()


@_uninterrupted()  # A library that is half imported cannot be imported again.
def __getattr__(name: str) -> object:
    return _imports.find(name) if name in _imports.UNEXPORTED else _find_exported(name)
