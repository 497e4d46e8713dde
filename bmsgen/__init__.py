"""From battery cycler logs to verified fixed-point C. Positive current charges the cell.

The names in `__all__` are the public API; the modules behind them are not. `__init__.pyi` lists them, for type
checkers and for this module alike. Each loads on first use, so that `bmsgen --help` does not wait for scipy.
"""

import re
from importlib import import_module
from pkgutil import get_data
from typing import Any

_STUB = (get_data(__name__, "__init__.pyi") or b"").decode()
_MODULE_OF = {name: module for module, name in re.findall(r"^from (\S+) import \(?\s*(\w+) as", _STUB, re.MULTILINE)}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'bmsgen' has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return __all__
