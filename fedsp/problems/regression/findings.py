"""What a regression has found: its stages, its model's file, and the outline of its report."""

from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from fedsp.data.options import DataOptions
from fedsp.data.schema import Schema
from fedsp.data.spreadsheet import spreadsheet
from fedsp.errors import listed, quoted
from fedsp.methods.base import Exchanges
from fedsp.problems.base import ReportInput, StageInput, StageOutput
from fedsp.problems.findings import Findings, Section
from fedsp.problems.regression.cohort import cohort
from fedsp.problems.regression.estimates import estimates
from fedsp.problems.regression.gains import gains
from fedsp.problems.regression.report_gains import calibration_section, gain_lead, gain_section
from fedsp.problems.regression.report_study import cohort_section, estimate_lead, estimate_section
from fedsp.problems.tables.findings import NONE_HELD_OUT, TableReporter
from fedsp.problems.tables.model import FittedModel, fitted
from fedsp.vectors import Vector

if TYPE_CHECKING:
    from fedsp.problems.regression.problem import Regression  # noqa: F401


class RegressionReporter(TableReporter["Regression"]):
    meaning = "So it is what the same model would give if all rows were in one place."
    usual_cost = "a regression uses second derivatives, and usually takes under 20 rounds"

    def stages(self, run: StageInput) -> list[Exchanges[StageOutput]]:
        design = self.problem.design(run.schema, run.options)
        stages = [cohort(run, design)]
        if run.status == "converged":
            stages.append(estimates(run, design))
        return [*stages, gains(run, design)] if run.schema.held_out else stages

    def model(self, run: ReportInput) -> FittedModel:
        design = self.problem.design(run.schema, run.options)
        model, columns = fitted(design, run.result, run.reader), design.columns
        if columns.event is not None:  # the last feature, which new rows need not have
            model = replace(
                model, features=model.features[:-1], fill=model.fill and model.fill[:-1]
            )
        own = {"products": columns.products, "offsets": columns.offsets, "site": run.result.site}
        return replace(model, **own)

    def files(self, run: ReportInput) -> dict[str, bytes]:
        model = self.model(run)
        in_model = dict(model.named_coefficients())
        known = run.result.coefficients or {name: {} for name in in_model}
        # At a site, `estimate` is the shared model's.
        own = {
            name: entry.get("own", entry.get("estimate", in_model.get(name)))
            for name, entry in known.items()
        }
        keys = list(dict.fromkeys(key for entry in known.values() for key in entry if key != "own"))
        rows = [[name, own[name], *map(entry.get, keys)] for name, entry in known.items()]
        table = spreadsheet([["name", "coefficient", *keys], *rows])
        return {"model.json": msgspec.json.encode(model) + b"\n", "solution.csv": table.encode()}

    def findings(self, run: ReportInput) -> Findings:
        design, result = self.problem.design(run.schema, run.options), run.result
        is_for_prediction = self.problem.site_effects == "partial"
        lead, sections = gain_lead(result), list[Section]()
        if result.evaluation:
            sections += gain_section(result), *calibration_section(result, design)
        elif is_for_prediction:
            lead = [NONE_HELD_OUT]
        study = [
            *estimate_section(result, design, self.problem),
            *cohort_section(result, run.options),
        ]
        about = estimate_lead(result, design, self.problem)
        if is_for_prediction or result.site:
            lead, sections = lead + about, sections + study
        else:
            lead, sections = about + lead, study + sections
        whose = f"{result.site}: a" if result.site else "A"
        title = f"{whose} model of {run.schema.target} from {run.schema.rows:,} rows"
        return Findings(title, lead, sections)

    def runaway(self, schema: Schema, options: DataOptions, growth: Vector) -> str:
        design = self.problem.design(schema, options)
        slopes = growth[: design.width * (len(design.classes) or 1)]
        names = [
            quoted(n) for n, g in zip(design.names, slopes, strict=False) if g > 0.2 * slopes.max()
        ]
        return (
            f"the classes are separated by {listed(names) or 'the sites'}, so the coefficients grow"
            " without bound; take out any column that gives the outcome away, or use"
            " site_effects: partial"
        )
