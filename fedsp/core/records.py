"""The base of everything that a checkpoint stores, and the bounded types of settings."""

from typing import Annotated, TypeVar

from msgspec import Meta, Struct

from fedsp.core import limits

Finite = Annotated[float, Meta(gt=-1e300, lt=1e300)]
Positive = Annotated[float, Meta(gt=0, lt=1e300)]
NonNegative = Annotated[float, Meta(ge=0, lt=1e300)]
Probability = Annotated[float, Meta(gt=0, le=1)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Count = Annotated[int, Meta(ge=1, le=limits.LOCAL_STEPS)]
CountOrZero = Annotated[int, Meta(ge=0, le=limits.LOCAL_STEPS)]


class State(Struct, frozen=True, eq=False, kw_only=True):
    """Arrays and numbers that a checkpoint stores. A new field needs a default."""


S = TypeVar("S", bound=State)
STORED: dict[str, type[State]] = {}


def stored(kind: type[S]) -> type[S]:
    """Store a class of fedsp's own under its bare name, so that it may move between modules.

    To rename the class or a field, add a step to `storage/migrations.py`.
    """
    if kind.__name__ in STORED:
        raise ValueError(f"a stored class is already called {kind.__name__}; choose another name")
    STORED[kind.__name__] = kind
    return kind
