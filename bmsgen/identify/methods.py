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
"""Each package has a module `method`, with `identify(Problem) -> Estimate` and its own options as keywords.

One that follows a paper has that paper's values of them in `PAPER`, which the option `paper` makes the defaults.
"""
CONSTANT_CURRENT = "constant-current"
"""What `auto` gives way to when the current is steady. The others need one that changes, so it is not among them."""
PACKAGES = METHODS | {CONSTANT_CURRENT: "constant_current"}


def load_method(name: str) -> tuple[Callable[..., Any], dict[str, Any]]:
    """A method's `identify`, and its options' types by name. It is imported only now, as some need heavy libraries."""
    if name not in PACKAGES:
        raise InputError(f"there is no method {name!r}. Choose from: {', '.join(PACKAGES)}.")
    module = import_module(f"bmsgen.identify.{PACKAGES[name]}.method")
    _, *options = signature(module.identify).parameters.values()
    types = {option.name: option.annotation for option in options}
    if not (published := getattr(module, "PAPER", None)):
        return module.identify, types

    def identify(problem: Any, *, paper: bool = False, **given: Any) -> Any:
        return module.identify(problem, **(published | given if paper else given))

    return identify, types | {"paper": bool}
