"""Min-max problems, games and variational inequalities across parties who cannot pool data."""

import importlib
from typing import TYPE_CHECKING, Any

from fedsp.core.errors import FedspError, InputError
from fedsp.version import __version__

if TYPE_CHECKING:
    from fedsp.api import compare, fetch, join, predict, run, serve, solve, submit
    from fedsp.core.result import Result

__all__ = [
    "FedspError",
    "InputError",
    "Result",
    "__version__",
    "compare",
    "fetch",
    "join",
    "predict",
    "run",
    "serve",
    "solve",
    "submit",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line can set up BLAS before NumPy is imported.
    if name in __all__:
        module = "fedsp.core.result" if name == "Result" else "fedsp.api"
        return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'fedsp' has no attribute {name!r}")
