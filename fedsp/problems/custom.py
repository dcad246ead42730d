"""The problem `custom`: the user's own oracle, on blocks that the job names."""

import contextlib
import filecmp
import importlib
import importlib.util
import math
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct, field
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, OracleError, ResourceError, quoted
from fedsp.core.form import Form
from fedsp.core.records import Finite, NonNegative, Positive
from fedsp.core.sets import (
    Box,
    ConvexSet,
    Everywhere,
    Intersection,
    L1Ball,
    L2Ball,
    Projected,
    Simplex,
    bounded_by,
)
from fedsp.core.settings import convert, from_python
from fedsp.core.site import FiniteSum, Jacobian, PrivateSet, SiteOracle, UncopiedValue
from fedsp.core.space import Block, Space
from fedsp.core.vectors import Indices, Matrix, Vector, is_finite, norm
from fedsp.problems.base import Source, Split, alike, digest
from fedsp.problems.game import Game, PlayerData
from fedsp.problems.oracle_files import python_files
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema

# How a job describes a block and its set.


Bound = float | tuple[float | None, ...] | None  # null or .inf leaves a side open
MatrixSpec = tuple[tuple[Finite, ...], ...]


def _box(bounds: tuple[Bound, Bound], size: int) -> Box:
    def side(bound: Bound, open_side: float) -> float | Vector:
        if not isinstance(bound, tuple):
            return open_side if bound is None else bound
        if len(bound) != size:
            raise ValueError(f"a side of the box has {len(bound)} numbers, and the block {size}")
        return np.array([open_side if entry is None else entry for entry in bound])

    lower = side(bounds[0], -np.inf)
    upper = side(bounds[1], np.inf)
    if not np.all((lower <= upper) & (lower < 1e300) & (upper > -1e300)):
        raise ValueError("the set is empty: a box is [lower, upper], with the lower bound first")
    return Box(lower, upper)


class LinearSpec(Struct, frozen=True, kw_only=True):
    """A linear set, as a job writes it."""

    A: MatrixSpec = ()
    b: tuple[Finite, ...] = ()
    A_eq: MatrixSpec = ()
    b_eq: tuple[Finite, ...] = ()
    box: tuple[Bound, Bound] = (None, None)

    def build(self, size: int) -> ConvexSet:
        for end, rows, sides in (("", self.A, self.b), ("_eq", self.A_eq, self.b_eq)):
            if len(rows) != len(sides) or any(len(row) != size for row in rows):
                wanted = f"a row of {size} numbers for each of the {len(sides)} in b{end}"
                raise ValueError(f"A{end} needs {wanted}")
        if size > limits.POLYHEDRON_SIZE:
            raise ValueError(f"a linear set is limited to {limits.POLYHEDRON_SIZE:,} entries")
        box = _box(self.box, size)
        ends = np.array(self.b + self.b_eq, float)
        region = bounded_by(box.lower, box.upper, size).with_rows(
            np.reshape(self.A + self.A_eq, (-1, size)), ends, np.arange(ends.size) >= len(self.b)
        )
        if region.is_empty():
            raise ValueError("the set is empty: no point meets all of its constraints")
        return region


class SetSpec(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A block's set, as a job writes it."""

    box: tuple[Bound, Bound] | None = None
    l1_ball: Positive | None = None
    l2_ball: Positive | None = None
    linear: LinearSpec | None = None

    def __post_init__(self) -> None:
        if sum(key is not None for key in (self.box, self.l1_ball, self.l2_ball, self.linear)) != 1:
            raise ValueError("give exactly one of box, l1_ball, l2_ball and linear")

    def build(self, size: int) -> ConvexSet:
        if self.linear is not None:
            return self.linear.build(size)
        if self.box is not None:
            return _box(self.box, size)
        return L1Ball(self.l1_ball) if self.l1_ball else L2Ball(self.l2_ball or 0.0)


class BlockSpec(Struct, frozen=True, kw_only=True, dict=True):
    """A block of variables, as a job writes it."""

    size: Annotated[int, Meta(ge=1, le=limits.DIMENSION)]
    set: Literal["simplex"] | SetSpec | None = None
    l1: NonNegative = 0.0
    local: bool = False  # in a graph, each site has its own copy of the block

    def __post_init__(self) -> None:
        region: ConvexSet = Everywhere() if self.set is None else Simplex()
        if isinstance(self.set, SetSpec):
            region = self.set.build(self.size)
            if self.l1 and self.set.linear:
                raise ValueError("l1 cannot go with a linear set; add the penalty to the oracle")
        vars(self)["region"] = region  # built once, as that may take a quadratic program

    @property
    def region(self) -> ConvexSet:
        return vars(self)["region"]


def parse_set(value: Any, size: int, l1: float, where: str) -> ConvexSet:
    return convert(from_python({"size": size, "set": value, "l1": l1}, where), BlockSpec, "").region


# Loading and guarding the user's own code.


_LIBRARIES = (
    "<",  # frozen or generated code
    str(Path(__file__).parents[1]) + os.sep,
    *map(sysconfig.get_path, ("stdlib", "purelib")),
)


class UserOracle:
    """The user's callable, whose optional attributes become the capabilities of `typed`.

    It gets a copy of z, and what it returns is checked and copied.
    """

    def __init__(
        self,
        source: Source,
        size: int,
        l1: float = 0.0,
        seed: int = 0,
        blocks: Mapping[str, int] | None = None,
    ) -> None:
        function = made(source, seed)
        self.maximised: tuple[str, ...] | None = None
        if blocks and hasattr(function, "arranged"):  # a TorchOracle
            function, self.maximised = function.arranged(blocks)
        if not callable(function):
            kind = type(function).__name__
            raise InputError(f"the oracle is {kind}, not a callable from z to F(z)")
        self._function = function
        self.size = size
        self._usual = np.dtype(float), (size,)
        self.fingerprint = getattr(function, "fingerprint", None)
        self.weight = weight = getattr(function, "weight", 1.0)
        if not isinstance(weight, int | float | np.number) or not 0 < weight < math.inf:
            raise InputError(f"the oracle's weight is {weight!r}; it must be a positive number")
        self.set: ConvexSet | None = None
        if hasattr(function, "project"):
            self.set = Projected(lambda v: self._call("its oracle's project", function.project, v))
        if getattr(function, "set", None) is not None:
            given = parse_set(function.set, size, l1, "the oracle")
            self.set = given if self.set is None else _intersection(self.set, given, size)
        offered: list[object] = [UncopiedValue(self.in_passing)]
        if self.set is not None:
            offered.append(PrivateSet(self.set))
        if hasattr(function, "sample") and hasattr(function, "terms"):
            offered.append(FiniteSum(int(function.terms), self._sample))
        if callable(getattr(function, "jacobian", None)):
            offered.append(Jacobian(self._jacobian))
        self.typed = SiteOracle(self, *offered)

    def __call__(self, z: Vector) -> Vector:
        return self._call("its oracle", self._function, z)

    def in_passing(self, z: Vector) -> Vector:
        return self._vector("its oracle", guarded("its oracle", self._function, z))

    def _sample(self, z: Vector, indices: Indices) -> Vector:
        return self._call("its oracle's sample", self._function.sample, z, indices)

    def _jacobian(self, z: Vector) -> Matrix:
        what = "its oracle's jacobian"
        shape = (self.size, z.size)
        returned = guarded(what, self._function.jacobian, z.copy())
        try:
            dense = returned.toarray() if hasattr(returned, "toarray") else returned
            matrix = np.array(dense, dtype=float, ndmin=2)
        except (TypeError, ValueError, RuntimeError):
            raise FedspError(f"{what} returned {type(returned).__name__}, not a matrix") from None
        if matrix.shape != shape:
            raise FedspError(
                f"{what} has shape {matrix.shape}, not {shape}: a row per entry that the oracle"
                " returns, and a column per variable"
            )
        return matrix

    def _call(self, what: str, function: Callable[..., Any], z: Vector, *more: Any) -> Vector:
        return self._vector(what, guarded(what, function, z.copy(), *more)).copy()

    def _vector(self, what: str, returned: Any) -> Vector:
        if type(returned) is np.ndarray and (returned.dtype, returned.shape) == self._usual:
            return returned
        try:
            if returned is None or np.iscomplexobj(returned):
                raise TypeError
            value = np.array(returned, dtype=float, ndmin=1)
        except (TypeError, ValueError, RuntimeError):
            kind = type(returned).__name__
            raise FedspError(f"{what} returned {kind}, not real numbers") from None
        if value.shape != (wanted := (self.size,)):
            raise FedspError(f"{what} returned the wrong size: shape {value.shape}, not {wanted}")
        return value


def made(source: Source, seed: int) -> Any:
    """The user's object. PyTorch draws from the job's seed meanwhile, so modules start alike."""
    if source.oracle is None:
        raise InputError("this problem needs an oracle; give --oracle file.py:make")
    if not isinstance(source.oracle, str):
        return source.oracle
    factory = _factory(source.oracle, source.cache)
    if (torch := sys.modules.get("torch")) is None:
        return guarded(source.oracle, factory, source.path)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        return guarded(source.oracle, factory, source.path)


def _intersection(projected: ConvexSet, given: ConvexSet, size: int) -> ConvexSet:
    both = Intersection(projected, given)
    point = both.project(np.zeros(size))
    if norm(projected.project(point) - point) > 1e-6 * (1 + norm(point)):
        raise InputError("the oracle's set is empty: its `set` and its `project` share no point")
    return Projected(both.project)


def guarded(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the user's code. The text of its exception may quote the data, and stays at the site."""
    try:
        return function(*arguments)
    except FedspError:
        raise
    except (Exception, SystemExit) as error:
        # PyTorch has a class of its own for a full device.
        is_short = isinstance(error, MemoryError | OSError) or "OutOfMemory" in type(error).__name__
        kind = ResourceError if is_short else OracleError
        message = f"{what} raised {type(error).__name__}: {error}{_place_of(error)}"
        text = None if getattr(error, "errno", None) else str(error)  # or it is the system's own
        raise kind(message, private=text or None) from error


def _place_of(error: BaseException) -> str:
    """The innermost line that is the user's own, or else the line that raised."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    frame = (own or frames)[-1]
    if frame.filename.startswith("<frozen"):  # the import itself failed, and says where
        return ""
    return f" ({Path(frame.filename).name}, line {frame.lineno})"


def _factory(spec: str, cache: dict[Any, Any]) -> Callable[[str | None], Any]:
    location, _, name = spec.rpartition(":")
    if not location or not name.isidentifier():
        remedy = "write it as file.py:make or package.module:make"
        raise InputError(f"--oracle {quoted(spec)}: {remedy}")
    if ("module", location) not in cache:
        _require_own_imports(location, cache)
        try:
            cache["module", location] = guarded(f"importing {location}", _import, location)
        except FedspError as error:
            raise InputError(str(error), private=error.private) from error
    factory = getattr(cache["module", location], name, None)
    if not callable(factory):
        raise InputError(f"{location} has no function {quoted(name)}; check --oracle")
    return factory


def _require_own_imports(location: str, cache: dict[Any, Any]) -> None:
    """Python loads a module's name once, so sites in one process cannot each have their own."""
    for name, path in python_files(location).items():
        if path != Path(location):
            first = cache.setdefault(("import", name), path)
            if not filecmp.cmp(first, path, shallow=False):
                raise InputError(
                    f"{first} and {path} differ, and would be one module to sites that share a"
                    " process; rename one, or give each site a process of its own"
                )


def _import(location: str) -> Any:
    is_file = location.endswith(".py")
    folder = str(Path(location).resolve().parent) if is_file else os.getcwd()
    if folder not in sys.path:
        sys.path.append(folder)
    if not is_file:
        return importlib.import_module(location)
    if not Path(location).is_file():
        raise InputError(f"{location}: no such file; check --oracle")
    spec = importlib.util.spec_from_file_location(f"fedsp_oracle_{Path(location).stem}", location)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


# The user's own oracle, on blocks that the job names.


class OracleData(PlayerData["Custom"]):
    """A user's own oracle at its site."""

    def load(self, source: Source) -> Profile:
        specs = list(self.problem.specs.values())
        is_player = self.problem.kind == "players"
        own = [specs[self.place.index]] if is_player else specs
        sizes = {name: spec.size for name, spec in self.problem.specs.items()}
        size = sum(spec.size for spec in own)
        oracle = UserOracle(source, size, own[0].l1, self.place.seed, sizes)
        if oracle.set is not None and (own[0].set or not is_player):
            raise InputError(
                "only a player whose block has no set in the job may keep a set of its own"
            )
        self.user_oracle = oracle
        weight = 1.0 if is_player else float(oracle.weight)
        return Profile(
            weight=weight,
            private_set=oracle.set is not None,
            players=() if is_player or oracle.maximised is None else tuple(sizes),
            maximised=() if is_player else oracle.maximised or (),
        )

    @property
    def row_count(self) -> int:
        finite_sum = self.user_oracle.typed.find(FiniteSum)
        return finite_sum.terms if finite_sum else 0

    def fingerprint(self) -> tuple[bytes, int]:
        """Code cannot be compared, so its value at one point stands for it, to six digits."""
        oracle = self.user_oracle
        place = self.place
        specs = self.problem.specs
        if oracle.fingerprint is not None:
            return digest(str(oracle.fingerprint)), 0
        terms = oracle.typed.find(FiniteSum) if place.is_noisy else None
        if place.is_noisy and terms is None:
            return b"", 0  # it draws its own minibatches, so no value of it repeats
        space = Space(Block(name, spec.size, spec.region) for name, spec in specs.items())
        value = np.zeros(oracle.size)
        calls = 0
        for size in (1, 10, 100, 1e4, -10):  # until the oracle is defined
            calls += 1
            with contextlib.suppress(OracleError):
                z = space.project(size * (0.1 + 0.05 * np.cos(np.arange(space.size))))
                found = terms.sample(z, np.arange(min(terms.terms, 8))) if terms else oracle(z)
                if is_finite(found):
                    value = found
                    break
        mantissas, exponents = np.frexp(value)
        parts = [mantissas.astype(np.float32).astype(float), exponents.astype(float)]
        if oracle.set is not None:
            parts += [oracle.set.project(np.full(value.size, far)) for far in (-1e9, 1e9)]
        return digest(*parts), calls

    def own_oracle(self) -> SiteOracle:
        return self.user_oracle.typed


class Custom(Game, frozen=True, kw_only=True):
    """The user's own operator, on blocks that the job names."""

    site_data = OracleData
    takes_oracle = True
    specs: dict[str, BlockSpec] = field(name="blocks")
    kind: Literal["data", "players"] = field(name="split", default="data")

    @property
    def split(self) -> Split:
        return self.kind

    @property
    def has_local_blocks(self) -> bool:
        return any(spec.local for spec in self.specs.values())

    def require(self, sites: int, graph: bool) -> None:
        if not self.specs or not all(name.isprintable() and name for name in self.specs):
            raise ValueError("blocks needs at least one named block, such as x: {size: 20}")
        if self.kind == "players" and len(self.specs) != sites:
            fault = f"there are {len(self.specs)} blocks for {sites} sites"
            raise ValueError(f"each player owns one block, but {fault}")
        if self.has_local_blocks and not graph:
            raise ValueError("a local block needs a graph; add `graph: complete`, for example")
        size = sum(spec.size * (sites if spec.local else 1) for spec in self.specs.values())
        if size > (most := limits.DIMENSION):
            raise ValueError(f"the blocks hold {size:,} variables; the limit is {most:,}")
        if self.shared and self.has_local_blocks:
            reason = "shared constraints need every site to see all of z"
            raise ValueError(f"{reason}, so no local block")
        super().require(sites, graph)

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        schema = super().agree(profiles, options)
        if not all(profile.players for profile in profiles.values()):
            return schema
        maximised = alike(profiles, "maximised", "`maximize`")
        return replace(schema, players=tuple(self.specs), maximised=maximised)

    def decisions(self, sites: int) -> list[Block]:
        blocks = []
        for k, (name, spec) in enumerate(self.specs.items()):
            owners = [k] if self.kind == "players" else range(sites) if spec.local else [None]
            blocks += [Block(name, spec.size, spec.region, spec.l1, owner) for owner in owners]
        return blocks

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(is_custom=True)
