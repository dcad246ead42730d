"""A site at work: its data, its oracle, and the tasks that it performs on them."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.client.policy import Policy
from fedsp.core.codecs import Codec, Rounding
from fedsp.core.errors import DivergenceError, ProtocolError
from fedsp.core.method import Task
from fedsp.core.site import PrivateSet, Site
from fedsp.core.space import Space
from fedsp.core.vectors import Vector, is_finite
from fedsp.job.spec import Terms
from fedsp.problems.base import Place, RowGuard, Source
from fedsp.tables.options import Reading
from fedsp.tables.schema import Schema, is_schema_for
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import schema_from


class Work:
    """A site with an owner of its own has a `policy`."""

    def __init__(
        self,
        terms: Terms,
        source: Source,
        index: int,
        reader: dict[str, Any],
        policy: Policy | None = None,
    ) -> None:
        self.terms = terms
        self.place = Place(
            index,
            terms.sites,
            seed=terms.seed,
            on_roster=terms.present[index] if terms.present else index,
            is_private=terms.privacy is not None,
            is_masked=terms.secure_aggregation,
            is_noisy=terms.method.trains or terms.method.may_train,
            rows_at_once=terms.method.rows_at_once,
            has_own_owner=policy is not None,
            guard=policy.row_guard(terms) if policy else RowGuard(),
        )
        self.options = terms.data.with_reader(reader).with_reader(source.reader)
        reading = Reading.of(
            self.options,
            own_keys=tuple(reader),
            is_private=terms.privacy is not None,
            offered=policy.columns if policy else None,
            own_renames=reader.get("rename", {}),
            watched_recodes=terms.data.recode if self.place.guard.min_rows > 1 else None,
        )
        self.data = terms.problem.read(source, reading, self.place)
        self._site: Site | None = None
        if policy is not None:
            policy.require_rows(terms, self.data)
        self.first_profile = self.data.first_profile()

    @property
    def site(self) -> Site:
        if self._site is None:
            raise ProtocolError("sent a task before Start")
        return self._site

    def site_for_result(self, schema: Schema) -> Site:
        """The `Site` with which to work out its own figures.

        A site that joins a finished run has had no Start.
        """
        self.adopt(schema.screening)
        return self._site or self.start(pb.Start(weight=1.0), schema)

    def forget_site(self) -> None:
        self._site = None

    def adopt(self, screening: str) -> None:
        if self.data.adopt(screening):
            self.forget_site()

    def require_screened(self, screening: str) -> None:
        """Adopt the screening, without which a site that guards its rows gives no sums."""
        if self.place.guard.min_rows > 1 and not screening:
            raise ProtocolError("asked for sums before the small cells were dealt with")
        self.adopt(screening)

    def summarise(self, request: pb.Summarise, vectors: list[Vector]) -> Vector:
        if self.terms.privacy is not None:
            raise ProtocolError("asked for statistics, which add no noise")
        if request.cells:
            return self.data.count_cells(request.schema.screening)
        basis = vectors[-1] if request.isolating and vectors else None
        schema = schema_from(request.schema, vectors if basis is None else vectors[:-1])
        self.require_screened(schema.screening)
        self._require_own(schema)
        self.data.review(schema)
        if request.gram or request.isolating:
            return self.data.leverage(schema, basis)
        if request.scales:
            return self.data.scales(schema)
        return self.data.summarise(schema, request.groups)

    def start(self, start: pb.Start, schema: Schema, origin: Vector | None = None) -> Site:
        if self._site is None:
            self._site = self._built(
                schema, replace(self.place, weight=start.weight, first_row=start.first_row), origin
            )
        self.site.weight = start.weight
        self.site.neighbours = [neighbour.index for neighbour in start.neighbours]
        self.site.gossip = [neighbour.gossip for neighbour in start.neighbours]
        return self.site

    def _require_own(self, schema: Schema) -> None:
        if not self.terms.problem.takes_test:  # only tables have classes and categories
            return
        profile = self.data.profile
        if self.options.columns:
            declared = self.terms.problem.agree({"": profile}, self.options)
            profile = replace(profile, features=declared.features, labels=declared.labels)
        if not is_schema_for(schema, profile, self.options):
            raise ProtocolError("sent columns or classes that are not those of this site's file")

    def _built(self, schema: Schema, place: Place, origin: Vector | None) -> Site:
        terms = self.terms
        if terms.privacy is not None:  # bounds on what a row can change must not rest on the server
            schema = replace(
                terms.problem.agree({"": self.data.profile}, self.options), rows=schema.rows
            )
        self._require_own(schema)
        space = Space(terms.problem.blocks(schema, terms.sites))
        oracle = self.data.oracle(schema, place)
        if terms.traits.sites_see_parts:
            space, _ = space.seen_by(place.index)
        if origin is not None and (origin.size != space.size or not is_finite(origin)):
            raise ProtocolError("sent a start that does not fit")
        space = Space(space.blocks, origin)
        form = terms.problem.form(schema, np.full(terms.sites, place.weight))
        if not terms.traits.sites_own_blocks:
            return Site(oracle, space, index=place.index, seed=terms.seed, form=form)
        block, part = space.parts[place.index]
        own = Space(
            [replace(block, set=private.set) if (private := oracle.find(PrivateSet)) else block],
            None if origin is None else origin[part],
        )
        entries = np.arange(part.start, part.stop)
        return Site(
            oracle, space, index=place.index, seed=terms.seed, own=own, entries=entries, form=form
        )

    def decoded(
        self, task: Task, vectors: list[Vector], rounding: Rounding | None = None
    ) -> list[Any]:
        size = self.site.space.size
        if (sizes := task.vector_sizes(self.site)) is None:
            sizes = [size] * len(vectors)
        if len(sizes) != len(vectors):
            raise ProtocolError(f"sent {len(vectors)} vectors for a task that takes {len(sizes)}")
        codecs = task.vector_codecs(len(vectors))
        if rounding is None:
            taken = list(map(Codec.decode, codecs, vectors, sizes))
        else:
            taken = rounding.decode_vectors(vectors, sizes, codecs)
        if not all(map(is_finite, taken)):
            raise DivergenceError("the iterates overflowed")
        return taken
