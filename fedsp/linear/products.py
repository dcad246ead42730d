"""From a formula's terms to the columns of a model, each a product of encoded columns."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from msgspec import Struct

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.vectors import Matrix
from fedsp.tables.formula import label, labels, term_key
from fedsp.tables.model_frame import Analysis, TooWideError
from fedsp.tables.names import Lookup, name_key, positions_among
from fedsp.tables.schema import Feature


class Product(Struct, frozen=True):
    """One of a model's columns: a product of the table's encoded ones."""

    name: str
    factors: tuple[int, ...]  # places among the features, once text is a column per category


class ModelColumns(Struct, frozen=True):
    """The columns that a formula gives a model."""

    products: tuple[Product, ...]
    offsets: tuple[int, ...]
    event: int | None
    references: dict[str, str]  # by text column, the category that was left out
    beside_references: dict[int, list[int]] = {}  # by a reference's place, its column's other ones


def model_columns(
    analysis: Analysis,
    features: Sequence[Feature],
    references: Mapping[str, str] | None,
    has_baseline: bool,
    is_penalised: bool,
    is_reduced: bool = False,
) -> ModelColumns:
    """A text variable loses its reference in a term whose remainder is in the model too, as in R.

    A penalty treats all categories alike, so with one they all stay unless a reference is given.
    With `references` None they stay in any case. `is_reduced` also leaves out the cells that
    earlier terms span, such as the first of `arm:sex` beside an intercept.
    """
    starts = np.cumsum([0, *(len(f.levels) or 1 for f in features)]).tolist()
    lookup = Lookup([feature.name for feature in features])

    def known(name: str) -> tuple[Feature, int]:
        if (k := lookup.get(name)) is None:
            raise InputError(f"the sites have no column {quoted(name)} for the model")
        return features[k], starts[k]

    chosen = _chosen(references or {}, features)
    event = known(label(analysis.event))[1] if analysis.event else None
    terms = [term for term in analysis.terms(analysis.plain_columns(features)) if term]
    present = set(map(term_key, terms)) | ({term_key(())} if has_baseline else set())
    products = list[Product]()
    offsets = list[int]()
    left_out = dict[str, str]()
    beside = {}
    for feature, start in zip(features, starts, strict=False):
        if levels := feature.levels:
            place = start + chosen.get(feature.name, 0)
            beside[place] = [k for k in range(start, start + len(levels)) if k != place]
    spanned = {frozenset[int]()} if has_baseline else set()
    for term in terms:
        choices = []
        for variable in term:
            parts = list(map(known, labels(variable)))
            (feature, start) = parts[0]
            rest = term_key(term) - term_key((variable,))
            choices.append([(f.name, place) for f, place in parts])
            if not (levels := feature.levels):
                continue
            choices[-1] = [(f"{feature.name}={v}", start + k) for k, v in enumerate(levels)]
            keeps_all = is_penalised and len(levels) > 2 and feature.name not in chosen
            if rest in present and references is not None and not keeps_all:
                del choices[-1][reference := chosen.get(feature.name, 0)]
                left_out[feature.name] = levels[reference]
            else:  # its categories add up to the remainder
                present.add(rest)
        if term[0].kind == "offset":
            offsets.append(choices[0][0][1])
            continue
        require_width(len(products) + math.prod(map(len, choices)))
        for factors in product(*choices):
            names, places = zip(*factors, strict=True)
            contrast = frozenset(places).difference(beside)
            if not (is_reduced and contrast in spanned):
                products.append(Product(":".join(names), places))
            spanned.add(contrast)
    return ModelColumns(tuple(products), tuple(offsets), event, left_out, beside)


def require_width(coefficients: int) -> None:
    if coefficients > limits.REGRESSION_COEFFICIENTS:
        raise TooWideError


def _chosen(references: Mapping[str, str], features: Sequence[Feature]) -> dict[str, int]:
    texts = {name_key(f.name): f for f in features if f.levels}
    chosen = {}
    for name, level in references.items():
        if (feature := texts.get(name_key(name))) is None:
            hint = suggestion(name, [f.name for f in texts.values()])
            raise InputError(f"data.reference: the model has no categories {quoted(name)}; {hint}")
        if (place := positions_among([level], feature.levels)[0]) is None:
            fault = f"no fitted row has {quoted(level)} in column {quoted(name)}"
            raise InputError(f"data.reference: {fault}; {suggestion(level, feature.levels)}")
        chosen[feature.name] = place
    return chosen


def multiplied(encoded: Matrix, products: Sequence[Product]) -> Matrix:
    matrix = encoded.take([each.factors[0] for each in products], axis=1)
    for k, each in enumerate(products):
        for factor in each.factors[1:]:
            matrix[:, k] *= encoded[:, factor]
    return matrix
