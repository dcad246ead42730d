"""A regression's estimates as a paper gives them: a forest plot, a table, and a spline's curve."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import listed, number
from fedsp.core.result import Result
from fedsp.core.vectors import Matrix, Vector
from fedsp.linear.design import by_class, column_names
from fedsp.linear.findings import MODEL_NAMES
from fedsp.linear.regression.design import RegressionDesign, RegressionKeys
from fedsp.problems.findings import (
    Cell,
    Curve,
    Curves,
    Intervals,
    Item,
    Section,
    Shown,
    TextTable,
    fixed,
)
from fedsp.tables.formula import SPLINES, Node, label, labels
from fedsp.tables.model_frame import Analysis, spline_basis, spline_knots

_PLOTTED = 30  # rows of the forest plot, or curves
_CURVE_POINTS = 101
_LARGEST_EXPONENT = 99.0
_NORMAL_QUANTILE = 1.959963984540054
_ERRORS = {"model": "the model's own", "robust": "robust", "clustered": "clustered by site"}
_IN_A_PRODUCT = (
    "A term that is in a product too has its own row for the other factors at 0 or at their"
    " references."
)


class SplineTerm(NamedTuple):
    """The coefficients of a spline's parts in one term, which mean something only together."""

    name: str
    splines: list[Node]
    parts: list[str]  # the coefficients' names, in the order of the basis
    outcome: str = ""  # its class, where each has coefficients of its own
    crossed: str = ""  # the coefficient of the product's other factors, where there are any


class WaldTest(NamedTuple):
    """A test that several coefficients are all 0."""

    statistic: str
    p_value: float


def estimate_sections(
    result: Result, design: RegressionDesign, problem: RegressionKeys
) -> list[Section]:
    if not result.coefficients:
        values = design.estimates(result.solution["x"].ravel()).tolist()
        table = TextTable(
            ["Term", "Coefficient"], list(zip(design.names, values, strict=True)), digits=4
        )
        return [Section("Coefficients", [table])]
    estimates = _Estimates(result, design)
    notes = " ".join(_notes(result, design, problem))
    title = "Estimates" if problem.site_effects == "none" else "Shared estimates"
    sections = [Section(title, [*estimates.forest(), estimates.table(), notes])]
    if curves := estimates.curves():
        sections.append(Section("Curves", curves))
    return sections


class _Estimates:
    """A result's coefficients, each for a round step of its column."""

    def __init__(self, result: Result, design: RegressionDesign) -> None:
        self._known: dict[str, Any] = result.coefficients or {}
        self._covariance = result.covariance or {}
        self._has_ratios = any("ratio" in entry for entry in self._known.values())
        self._has_own = any("own" in entry for entry in self._known.values())
        self._what = design.family.ratio if self._has_ratios else "effect"
        self._steps = {
            name: _round_step(scale)
            for product, scale in zip(design.columns.products, design.scaling[1], strict=True)
            for name in by_class([product.name], design.classes)
        }
        self._terms = [t for t in _spline_terms(design) if self._known.keys() >= set(t.parts)]
        self._term_of = {part: term for term in self._terms for part in term.parts}
        # Such a coefficient is the effect where a spline is 0, which is seldom a real case.
        self._varying = {
            term.crossed: term
            for term in self._terms
            if term.crossed in self._known and len(term.splines) == 1
        }
        apart = self._steps.keys() - self._term_of.keys() - self._varying.keys()
        self._with_intervals = [
            name
            for name, entry in self._known.items()
            if name in apart and entry.get("low") is not None
        ]

    def _called(self, name: str) -> str:
        step = self._steps.get(name, 1.0)
        return name if step == 1 else f"{name}, per {step:,.10g}"

    def _products_of(self, term: SplineTerm) -> list[SplineTerm]:
        """The other terms that a lone spline is in."""
        is_alone = len(term.splines) == 1 and not term.crossed
        others = (t for t in self._terms if t is not term and t.outcome == term.outcome)
        return [other for other in others if is_alone and term.splines[0] in other.splines]

    def _per_step(self, name: str, key: str) -> float | None:
        value = self._known[name].get(key)
        return None if value is None else value * self._steps.get(name, 1.0)

    def _effect(self, level: Any) -> Any:
        """A ratio where the model has those, and otherwise the coefficient itself."""
        if not self._has_ratios:
            return level
        return np.exp(np.clip(level, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def _interval(self, name: str) -> list[Any]:
        """The effect and the ends of its interval. An intercept is no ratio."""
        levels = [self._per_step(name, key) for key in ("estimate", "low", "high")]
        if self._has_ratios and "ratio" not in self._known[name]:
            return [None] * 3
        return [None if level is None else float(self._effect(level)) for level in levels]

    def _decimals(self) -> tuple[int, int]:
        """Those of the coefficients and of the effects: enough for the narrowest interval."""
        names = self._with_intervals or self._known
        errors = [e for name in names if (e := self._per_step(name, "standard_error"))]
        plain = max(0, 1 - math.floor(math.log10(min(errors, default=0.01))))
        return (max(3, plain), max(2, plain - 1)) if self._has_ratios else (plain, plain)

    def _title(self) -> str:
        return f"{'shared ' * self._has_own}{self._what}".capitalize()

    def forest(self) -> list[Item]:
        rows: list[Any] = [
            (self._called(name), *self._interval(name)) for name in self._with_intervals
        ]
        axis = f"{self._title()}, with its 95% interval"
        plot = Intervals(axis, rows[:_PLOTTED], self._has_ratios, self._decimals()[1])
        more = [f"The plot has the first {_PLOTTED} of {len(rows):,}."] if rows[_PLOTTED:] else []
        return [plot, *more] if rows else []

    def table(self) -> TextTable:
        plain, of_effects = self._decimals()
        titles = {"own": f"{MODEL_NAMES['answer']}'s coefficient"} if self._has_own else {}
        titles["estimate"] = "Shared estimate" if self._has_own else "Estimate"
        titles["standard_error"] = "Standard error"
        ends = [*([self._title()] if self._has_ratios else []), "95% from", "95% to"]
        header = ["Term", *titles.values(), *ends, "p"]
        blanks = [None] * (len(header) - 2)
        rows: list[Sequence[Cell]] = []
        for name, entry in self._known.items():
            if varying := self._varying.get(name):
                variable = varying.splines[0].parts[0]
                rows.append([f"{name}, which varies with {variable}", *blanks, None])
            elif (term := self._term_of.get(name)) is None:
                coefficients = [_even(self._per_step(name, key), plain) for key in titles]
                effects = [_even(end, of_effects) for end in self._interval(name)[-len(ends) :]]
                rows.append([self._called(name), *coefficients, *effects, _p(entry.get("p_value"))])
            elif name == term.parts[0]:
                products = self._products_of(term)
                test = self._test([part for each in (term, *products) for part in each.parts])
                whole = "as a whole" + " with its products" * bool(products)
                rows.append([f"{term.name}, {whole}", *blanks, _p(test and test.p_value)])
        return TextTable(header, rows)

    def _moments(self, parts: list[str]) -> tuple[Vector, Matrix | None, float] | None:
        """The parts' estimates, their covariance, and the errors that half an interval spans."""
        entries = [self._known[part] for part in parts]
        if any(entry.get("low") is None for entry in entries):
            return None
        first = entries[0]
        quantile = (first["high"] - first["low"]) / (2 * first["standard_error"])
        estimates = np.array([entry["estimate"] for entry in entries])
        if not self._covariance:
            return estimates, None, quantile
        covariance = [[self._covariance[a][b] for b in parts] for a in parts]
        return estimates, np.array(covariance), quantile

    def _test(self, parts: list[str]) -> WaldTest | None:
        """By F where the intervals are Student's, with their degrees of freedom, or else by χ²."""
        from scipy import special

        estimates, covariance, quantile = self._moments(parts) or (None, None, 0.0)
        if estimates is None or covariance is None:
            return None
        errors = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(errors, errors)
        ratios = estimates / errors
        solved, _, rank, _ = np.linalg.lstsq(correlation, ratios, rcond=1e-13)
        if rank < ratios.size:  # as with fewer clusters than parts
            return None
        square = float(ratios @ solved)
        if math.isclose(quantile, _NORMAL_QUANTILE):
            return WaldTest(f"χ²({rank}) = {square:,.1f}", float(special.chdtrc(rank, square)))
        freedom = round(special.stdtridf(0.975, quantile))
        chance = float(special.fdtrc(rank, freedom, square / rank))
        return WaldTest(f"F({rank}, {freedom}) = {square / rank:,.1f}", chance)

    def curves(self) -> list[Item]:
        terms = [term for term in self._terms if len(term.splines) == 1][:_PLOTTED]
        return [item for term in terms for item in self._curve(term)]

    def _curve(self, term: SplineTerm) -> list[Item]:
        """A spline's effect against its middle knot, or that of a factor which it crosses."""
        (spline,) = term.splines
        variable = str(spline.parts[0])
        knots = spline_knots(spline)
        places = np.linspace(knots[0], knots[-1], _CURVE_POINTS)
        basis = spline_basis(spline, places).T
        if term.crossed in self._known:
            parts = [term.crossed, *term.parts]
            step = self._steps.get(term.crossed, 1.0)
            contrasts = step * np.column_stack([np.ones(places.size), basis])
            name = self._called(term.crossed)
            note = f"{name}: the {self._what} at each {variable}"
        else:
            parts = term.parts
            reference = knots[knots.size // 2]
            contrasts = basis - spline_basis(spline, reference[None]).T
            name = term.name
            note = f"{name}: the {self._what} against {variable} = {reference:,.10g}"
            if self._products_of(term):
                note += ", for the factors that it is crossed with at 0 or at their references"
        if (moments := self._moments(parts)) is None:
            return []
        estimates, covariance, quantile = moments
        levels = contrasts @ estimates
        band = None
        if covariance is not None:
            variances = np.einsum("ij,jk,ik->i", contrasts, covariance, contrasts)
            margins = quantile * np.sqrt(np.maximum(variances, 0))
            band = self._effect(levels - margins).tolist(), self._effect(levels + margins).tolist()
            note += ", with its 95% band"
        note += ", between the outer knots."
        if test := self._test(parts):
            chance = _p_text(test.p_value)
            note += (
                f" Wald's test that this curve shows no effect gives {test.statistic},"
                f" p {chance if chance[0] == '<' else '= ' + chance}."
            )
        curve = {name: Curve(places.tolist(), self._effect(levels).tolist(), band)}
        up = self._title() if name == label(spline) else f"{self._title()} of {name}"
        return [Curves(variable, up, curve, self._has_ratios, guide=float(self._effect(0.0))), note]


def _spline_terms(design: RegressionDesign) -> Iterator[SplineTerm]:
    variables = Analysis.of(design.options).formula.variables
    spline_of = {part: v for v in variables if v.kind in SPLINES for part in labels(v)}
    schema = design.schema
    encoded = column_names(schema.features, schema.width, schema.zero_based)
    terms: dict[str, SplineTerm] = {}
    for product in design.columns.products:
        factors = [encoded[k] for k in product.factors]
        if splines := [spline_of[factor] for factor in factors if factor in spline_of]:
            whole = ":".join(label(spline_of[f]) if f in spline_of else f for f in factors)
            others = ":".join(factor for factor in factors if factor not in spline_of)
            names = (by_class([each], design.classes) for each in (whole, product.name, others))
            for outcome, name, part, crossed in zip(design.classes or [""], *names, strict=True):
                term = SplineTerm(name, splines, [], outcome, crossed if others else "")
                terms.setdefault(name, term).parts.append(part)
    yield from terms.values()


def _round_step(spread: float) -> float:
    """A round number of about a column's spread, so that the effects of columns compare."""
    if 0.4 < spread < 2:
        return 1.0
    power = 10.0 ** math.floor(math.log10(spread))
    return power * max(m for m in (1, 2, 5) if m <= 1.2 * spread / power)


def _even(value: float | None, decimals: int) -> Cell:
    return None if value is None else Shown(value, fixed(value, decimals))


def _p_text(value: float) -> str:
    return "< 0.001" if value < 1e-3 else f"{value:.3f}"


def _p(value: float | None) -> Cell:
    return None if value is None else Shown(value, _p_text(value))


def _notes(result: Result, design: RegressionDesign, problem: RegressionKeys) -> Iterator[str]:
    schema = design.schema
    if design.classes:
        yield f"Each class is compared with “{schema.labels[0]}”."
    elif design.family.target == "two classes":
        negative, positive = schema.labels
        yield f"The outcome is {schema.target} = “{positive}”, against “{negative}”."
    yield "A row is for the step that it names, or else for a step of 1."
    if any(product.factors[1:] for product in design.columns.products):
        yield _IN_A_PRODUCT
    left_out = replace(design, has_references=True).columns.references
    if references := [f"{name} = {level}" for name, level in left_out.items()]:
        yield f"The references are {listed(references, 30)}."
    yield f"Standard errors are {_ERRORS[problem.errors or 'model']}."
    yield f"The deviance is {number(result.deviance or 0, 7)}."
    places = {"intercept": "the intercept", "slopes": "a standardised slope"}
    spread = result.site_spread or {}
    if parts := [f"{number(value, 2)} in {places[key]}" for key, value in spread.items() if value]:
        spreads = " and ".join(parts)
        yield f"In the federated model, sites differ by a standard deviation of {spreads}."
