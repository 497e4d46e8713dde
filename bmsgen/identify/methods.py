"""The identification methods, by name."""

from collections.abc import Callable
from importlib import import_module
from inspect import signature
from typing import Any

from bmsgen.errors import InputError

METHODS = {
    "auto": "auto",
    "ct-lpv": "ct_lpv",
    "ct-laguerre": "ct_laguerre",
    "thermal-lpv": "thermal_lpv",
    "grey-box": "grey_box",
    "neural-lpv": "neural",
}
"""Each package has a module `method`, with `identify(Problem) -> Estimate` and its own options as keywords."""
CONSTANT_CURRENT = "constant-current"
"""What `auto` gives way to when the current is steady. The others need one that changes, so it is not among them."""
PACKAGES = METHODS | {CONSTANT_CURRENT: "constant_current"}


def load_method(name: str) -> tuple[Callable[..., Any], dict[str, Any]]:
    """A method's `identify`, and its options' types by name. It is imported only now, as some need heavy libraries."""
    if name not in PACKAGES:
        raise InputError(f"there is no method {name!r}. Choose from: {', '.join(PACKAGES)}.")
    identify = import_module(f"bmsgen.identify.{PACKAGES[name]}.method").identify
    _, *options = signature(identify).parameters.values()
    return identify, {option.name: option.annotation for option in options}
