"""The definition of `regression`. docs/guides/regression.md states the model."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import InputError, quoted
from fedsp.core.form import Form, Likelihood
from fedsp.core.method import Exchanges, Request
from fedsp.core.space import Block
from fedsp.core.vectors import Vector
from fedsp.linear.families import ALL_FAMILIES
from fedsp.linear.problem import Tabular
from fedsp.linear.products import model_columns, require_width
from fedsp.linear.regression.cohort import DescribeCohort
from fedsp.linear.regression.design import RegressionKeys, require_shared_terms
from fedsp.linear.regression.estimates import Information
from fedsp.linear.regression.findings import RegressionReporter
from fedsp.linear.regression.gains import SumGains
from fedsp.linear.regression.site_data import CLASS_CODES, RegressionData
from fedsp.linear.small_cells.cells import FormulaParts
from fedsp.linear.worst_site import WorstSite
from fedsp.problems.base import Place, Problem, Reporter, SiteData, Source, Summarise
from fedsp.tables.agreement import agree_on_tables, merging_for, union
from fedsp.tables.declared import declared_schema
from fedsp.tables.doubts import Doubt, stop_for
from fedsp.tables.formula import Node, label
from fedsp.tables.model_frame import Analysis, TooWideError, inputs, word_tests
from fedsp.tables.names import name_key
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Feature, Profile, Schema, either

# Fitted intercepts bias logistic slopes by about one over the rows of a site.
_MANY_SITES = 8
_TINY = 20
_NAMED_AS_LOGARITHM = re.compile(r"(?:^|[\W_])(?:log(?!it|[\W_]?odds)|ln)", re.I)


class Regression(RegressionKeys, frozen=True):
    """A dense schema's `shape` is the number of the model's columns."""

    site_data = RegressionData
    reporter_class = RegressionReporter
    tasks = (*Tabular.tasks, DescribeCohort, Information, SumGains)  # type: ignore[assignment]
    open_keys = ("loss", "errors")

    def for_data(self, options: DataOptions, is_private: bool) -> Problem:
        formula = Analysis.of(options).formula
        loss = self.loss
        _require_one_target(options)
        if loss is None and (options.event or any(map(_is_exposure, formula.offsets))):
            loss = "cox" if options.event else "poisson"
        elif loss is None and (target := _declared_target(options)) is not None:
            is_binary = len(target) == 2 or options.negatives
            loss = "logistic" if is_binary else "softmax" if target else "squared"
        has_events = loss is not None and ALL_FAMILIES[loss].has_events
        if has_events != bool(options.event):
            raise ValueError("cox needs data.event, and no other loss takes it")
        if has_events and self.site_effects == "none":
            raise ValueError(
                "cox with site_effects: none would need every site's times in one order; use"
                " intercepts, which gives each site a stratum"
            )
        intercept = self.intercept and formula.has_intercept and not has_events
        if not (intercept or has_events or self.site_effects == "none"):
            raise ValueError("a model without an intercept needs site_effects: none")
        kind = PrivateRegression if is_private else Regression
        errors = self.errors or "model" if is_private else self.errors
        return kind(loss=loss, site_effects=self.site_effects, errors=errors, intercept=intercept)

    def require_declared(self, options: DataOptions, is_private: bool) -> None:
        if options.columns and (options.formula or options.filter or options.event):
            raise ValueError(
                "data.columns gives no range for a derived term, and a filter would change the"
                " public number of rows; remove formula, filter and event"
            )
        if options.columns:
            declared_schema(options, None, self.family.target, 1)

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        _require_words_met(profiles, options)
        if not (with_rows := {site: p for site, p in profiles.items() if p.rows}):
            raise InputError("no site has a row to fit; check data.filter and data.missing")
        if self.loss is None:
            schema = _agreed_by_target(with_rows, options)
        elif options.columns:
            schema = super().agree(with_rows, options)
        else:
            schema = agree_on_tables(with_rows, options, self.family.target == "classes")
        width = self._checked_width(schema, options)
        if not width + self.intercept:
            raise InputError("the model has no column that varies; check data.formula")
        return replace(schema, shape=(width,), held_out=sum(p.held_out for p in profiles.values()))

    def _checked_width(self, schema: Schema, options: DataOptions) -> int:
        design = self.design(schema, options)
        if schema.sparse:
            require_width(schema.width)
        require_width((design.width + self.intercept) * (len(design.classes) or 1))
        return design.width

    def require_narrow(self, profile: Profile, options: DataOptions) -> None:
        has_classes = self.loss in (None, "softmax") and len(profile.labels) > 2
        schema = Schema(
            shape=(sum(profile.shape) + profile.zero_based,),
            features=profile.features,
            labels=profile.labels,
            sparse=profile.sparse,
            has_classes=has_classes and not options.negatives,
        )
        try:
            self._checked_width(schema, options)
        except TooWideError:
            raise
        except InputError:  # such as a reference that only other sites have
            return

    def crossed_columns(
        self, features: Sequence[Feature], options: DataOptions
    ) -> tuple[tuple[int, ...], ...]:
        if not options.formula:
            return ()
        owners = [k for k, feature in enumerate(features) for _ in feature.levels or [""]]
        products = model_columns(Analysis.of(options), features, None, True, False).products
        crossed = (tuple(owners[k] for k in each.factors) for each in products if each.factors[1:])
        return tuple(dict.fromkeys(crossed))

    def formula_parts(self, options: DataOptions) -> FormulaParts:
        return FormulaParts.of(options, self.models_rates)

    def summaries(self, options: DataOptions) -> int:
        return 0 if options.columns else 2

    def agreement(self, schema: Schema, options: DataOptions, sites: int) -> Exchanges[Schema]:
        schema = yield from super().agreement(schema, options, sites)
        design = self.design(schema, options)
        everyone = dict.fromkeys(range(sites), 1.0)
        counted = -1 if design.columns.event is None else design.columns.event
        if design.family.least_target == 0 and not (options.columns or schema.arrays[0][counted]):
            raise InputError("no fitted row has an event; check the target and data.event")
        if design.needs_own_statistics:
            total = yield Request(Summarise(schema), schema.arrays, design.sums.size, everyone)
            schema = replace(schema, arrays=(*schema.arrays, *design.statistics(total)))
        if schema.min_rows > 1:
            yield from require_shared_terms(self.design(schema, options), sites)
        return schema

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        outputs = len(schema.labels) if schema.has_classes else 1
        model = Block("x", (schema.shape[0] + self.intercept) * outputs)
        return [model, Block("log_variances", 3)] if self.site_effects == "partial" else [model]

    def form(self, schema: Schema, weights: Vector) -> Form:
        family = self.family_for(schema)
        start = np.zeros(self.blocks(schema, 1)[0].size)
        intercepts = start.size // (schema.shape[0] + 1) if self.intercept else 0
        means, deviations = schema.arrays[:2]
        names = [f.name for f in schema.features for _ in f.levels or [""]]
        offset = sum(
            mean for name, mean in zip(names, means, strict=False) if name.startswith("offset(")
        )
        start[start.size - intercepts :] = family.score_of_mean(means[-1]) - offset
        likelihood = Likelihood(
            start=start,
            intercepts=intercepts,
            effects=self.site_effects,
            errors=self.errors,
            has_tiny_sites=weights.size >= _MANY_SITES and schema.rows < _TINY * weights.size,
            is_penalised=self.site_effects == "partial",
            rows=schema.rows,
            has_classes=family.target != "number",
            target_spread=float(deviations[-1]) if family.has_dispersion else None,
        )
        return Form(likelihood=likelihood)


class PrivateRegression(Regression, frozen=True):
    """A regression under `privacy`.

    Under `privacy` the pooled fit is that of worst-site with no fairness and no penalty.
    """

    tasks = ()  # type: ignore[assignment]

    @property
    def pooled(self) -> WorstSite:
        return WorstSite(
            loss=self.loss or "logistic", l2=0.0, intercept=self.intercept, fairness=0.0
        )

    def require_declared(self, options: DataOptions, is_private: bool) -> None:
        if self.site_effects != "none":
            raise ValueError(
                "needs site_effects: none, as a site fits its own effects to its rows, and one row"
                " could then move every other row's gradient"
            )
        if self.loss is not None and self.family.largest_curvature is None:
            raise ValueError(f"cannot bound what one row changes under the loss {self.loss}")
        if self.errors != "model" or options.reference:
            raise ValueError(
                "gives no standard errors, and a column's reference is the first of its `values`;"
                " remove problem.errors and data.reference"
            )
        super().require_declared(options, is_private)
        self.pooled.require_declared(options, is_private)

    def read(self, source: Source, options: DataOptions, place: Place) -> SiteData[Any]:
        return self.pooled.read(source, options, place)

    @property
    def reporter(self) -> Reporter[Any]:
        return self.pooled.reporter

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        return self.pooled.agree(profiles, options)

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        return self.pooled.blocks(schema, sites)

    def form(self, schema: Schema, weights: Vector) -> Form:
        return self.pooled.form(schema, weights)


def _is_exposure(offset: Node) -> bool:
    """Whether it is a logarithm, as that of the time or the population behind a count is."""
    if offset.kind == "name":
        return bool(_NAMED_AS_LOGARITHM.search(offset.value))
    is_log_odds = any(node.kind == "-" and node.parts[0].value == "1" for node in offset.walk())
    return any(node.kind == "log" for node in offset.walk()) and not is_log_odds


def _require_words_met(profiles: Mapping[str, Profile], options: DataOptions) -> None:
    unused = (profile.unused_words for profile in profiles.values())
    options = merging_for(profiles, options, []).options
    for test, *at_sites in zip(word_tests(Analysis.of(options)), *unused, strict=False):
        if all(at_sites):
            stop_for([Doubt("condition", test.column, either(test.words))], "every site", options)


def _require_one_target(options: DataOptions) -> None:
    formula = Analysis.of(options).formula
    if (response := formula.response) and not inputs([response]):
        raise ValueError("data.formula needs a column before the ~")
    if response and options.target and name_key(options.target) != name_key(label(response)):
        raise ValueError("data.target and data.formula name different targets; remove data.target")
    used = {name_key(name): name for term in formula.expanded() for name in inputs(term)}
    if both := [used[key] for key in map(name_key, options.drop) if key in used]:
        raise ValueError(f"{quoted(both[0])} is in data.formula and in data.drop; choose one")
    target = name_key(label(response) if response else options.target or "")
    if any(name_key(label(v)) == target for term in formula.expanded() for v in term):
        raise ValueError("data.formula has the target on both sides")


def _declared_target(options: DataOptions) -> tuple[str, ...] | None:
    """The declared target's classes.

    Its `values`, which a number lacks; None if the columns are not declared.
    """
    known = {name_key(name): column.values for name, column in options.columns.items()}
    return known.get(name_key(options.target or ""), ()) if known else None


def _agreed_by_target(profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
    """Two classes make it logistic, more make it softmax, and a quantity makes it squared."""
    labels = {label for profile in profiles.values() for label in profile.labels}
    is_listed = name_key(next(iter(profiles.values())).target) in map(name_key, options.categorical)
    are_codes = labels <= set().union(*CLASS_CODES) and not (options.negatives or is_listed)
    if are_codes and not (labels in CLASS_CODES and all(p.labels for p in profiles.values())):
        if all(profile.has_few_codes for profile in profiles.values()):
            target = next(iter(profiles.values())).target
            stop_for(
                [Doubt("codes", target)], "every site", merging_for(profiles, options, []).options
            )
        return agree_on_tables({s: replace(p, labels=()) for s, p in profiles.items()}, options)
    many = (
        len(union({site: p.labels for site, p in profiles.items()})) > 2 and not options.negatives
    )
    if many and (unlike := [site for site, profile in profiles.items() if not profile.labels]):
        raise InputError(
            f"the target holds numbers at {unlike[0]} but text elsewhere;"
            " make them alike with data.recode"
        )
    return agree_on_tables(profiles, options, many)
