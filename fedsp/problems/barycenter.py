"""The Wasserstein barycenter: min over the simplex of the weighted mean of OT(x, histogramᵢ)."""

import math
import os
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from fedsp.core import limits
from fedsp.core.errors import InputError, number
from fedsp.core.records import Positive
from fedsp.core.sets import Simplex
from fedsp.core.settings import Setting
from fedsp.core.site import SiteOracle, no_value
from fedsp.core.space import Block
from fedsp.core.vectors import Matrix
from fedsp.problems.base import Place, Problem, Reporter, ReportInput, SiteData, Source, Split
from fedsp.problems.findings import (
    Findings,
    Heatmap,
    Item,
    Lines,
    Section,
    block_sections,
    grey_png,
)
from fedsp.published.decentralized.barycenter import Transport
from fedsp.tables.arrays import open_array, read_array
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema


class Histogram(SiteData["Barycenter"]):
    """A site's histogram."""

    def load(self, source: Source) -> Profile:
        array, self.may_be_records = source.read(lambda path: open_array(path, self.options))
        sharing = source.shard[1]
        if sharing > 1:
            if len(array) != sharing or array.ndim < 2:
                raise InputError(
                    f"{source.path}: has shape {array.shape} for {sharing} sites;"
                    " give one --data per site, or one file with a histogram per row"
                )
            array = array[source.shard[0]]
        array = np.atleast_1d(array.squeeze())
        if array.size > (most := limits.HISTOGRAM_BINS):
            raise InputError(f"{source.path}: has {array.size:,} bins; the limit is {most:,}")
        if array.min() < 0 or not array.any():
            raise InputError(f"{source.path}: a histogram needs some mass, and no negative entry")
        array = array / array.max()
        weights = self.problem.weights
        self.arrays = (array / array.sum(),)
        return Profile(weight=weights[self.place.index] if weights else 1.0, shape=array.shape)

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        (histogram,) = self.arrays
        unit = self.problem.objective_unit(schema)
        cost = schema.arrays[0].reshape(histogram.size, -1) / unit if schema.arrays else None
        return SiteOracle(no_value, Transport(histogram, cost))


class BarycenterReporter(Reporter["Barycenter"]):
    """The report of a barycenter, with its picture."""

    def files(self, run: ReportInput) -> dict[str, bytes]:
        masses = run.result.solution["x"].reshape(run.schema.shape)
        return {"solution.png": _picture(masses)} if masses.ndim <= 2 else {}

    def findings(self, run: ReportInput) -> Findings:
        result = run.result
        masses = result.solution["x"].reshape(run.schema.shape)
        lead = []
        if result.objective is not None and result.gap is not None:
            lead.append(
                f"Its mean transport cost, {number(result.objective)}, is provably within"
                f" {result.gap:.1e} of the least possible."
            )
        items: list[Item]
        if masses.ndim == 2:
            items = [Heatmap("mass of a bin", masses)]
        elif masses.ndim == 1:
            items = [Lines("bin", "mass", range(1, masses.size + 1), {"mass": masses.tolist()})]
        else:
            items = [*block_sections(result.solution, "")[0].items]
        cost = "the squared distance on the grid, scaled so that the longest move costs 1"
        if self.problem.cost:
            cost = "given by the job's matrix, and the gap is in its units"
        scale = (
            f"It has {' × '.join(map(str, masses.shape))} bins. Its masses add up to 1, as those of"
            f" each site were scaled to. The cost of moving mass is {cost}."
        )
        return Findings("The barycenter", lead, [Section("Its masses", [*items, scale])])


class Barycenter(Problem, frozen=True):
    """The distribution with the least mean transport cost to the sites' own."""

    site_data = Histogram
    reporter_class = BarycenterReporter
    cost: str | None = None  # a file at the server, which sends the matrix and never the path
    weights: tuple[Positive, ...] | None = None

    @property
    def split(self) -> Split:
        return "barycenter"

    @property
    def cost_file(self) -> str | None:
        return self.cost

    @classmethod
    def with_files(cls, settings: Setting, folder: str, options: DataOptions) -> Setting:
        cost = settings.value.get("cost")
        beside = cost and isinstance(cost.value, str) and os.path.join(folder, cost.value)
        if beside and os.path.exists(beside):
            return Setting(settings.value | {"cost": Setting(beside, cost.where)}, settings.where)
        return settings

    def require(self, sites: int, graph: bool) -> None:
        if self.weights is not None and len(self.weights) != sites:
            raise ValueError(f"weights needs one number per site: {sites}, not {len(self.weights)}")

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        schema = super().agree(profiles, options)
        if self.cost is None:
            return schema
        cost = read_array(self.cost, DataOptions())
        bins = math.prod(schema.shape)
        if cost.shape != (bins, bins) or cost.min() < 0 or not cost.any():
            raise InputError(
                f"{self.cost}: has shape {cost.shape}; the cost needs {bins} rows and columns,"
                " with no negative entry and not all 0"
            )
        return replace(schema, arrays=(cost.ravel(),))

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        return [Block("x", math.prod(schema.shape), Simplex())]

    def objective_unit(self, schema: Schema) -> float:
        """The methods work with a largest cost of 1."""
        return float(schema.arrays[0].max()) if schema.arrays else 1.0


def _picture(masses: Matrix) -> bytes:
    """A pixel per bin of a grid, or a bar per bin of a line."""
    if masses.ndim == 2:
        return grey_png(masses)
    bars = np.linspace(masses.max(), 0, 200)[:, None] < masses
    return grey_png(np.repeat(bars, max(1, 600 // masses.size), axis=1).astype(float))
