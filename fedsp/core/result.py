"""The outcome of a run."""

import html
import json
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, number
from fedsp.core.vectors import Vector

FORMAT = 1
EXIT_CODES = {
    "converged": 0,
    "feasible": 0,
    "trained": 0,
    "approved": 0,  # a study
    "failed": 1,
    "diverged": 1,
    "max_rounds": 3,
    "stationary": 3,
}
# The statuses whose answer the sites are told
ANSWERED = ("converged", "feasible", "trained", "max_rounds")
_APART = ("solution", "sites", "_model")


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The outcome of a run.

    `solution` has one array per block. The other fields are those of result.json.

    After `fedsp.run`, `sites` has the result of each site that keeps something to itself.
    """

    status: str
    message: str
    job_id: str | None = None  # at a standing federation
    submitted: str | None = None  # there, in ISO 8601 like `finished`
    finished: str | None = None
    method: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    rounds: int = 0
    check_rounds: int = 0
    best_round: int | None = None
    evaluation_rounds: int = 0
    evaluation_bytes: int = 0
    residual: float | None = None
    error_estimate: float | None = None
    gap: float | None = None
    consensus: float | None = None
    objective: float | None = None
    site_losses: dict[str, float] | None = None
    group_losses: dict[str, float] | None = None
    maximised: list[str] | None = None  # the blocks that raise the loss, where that is known
    player_losses: dict[str, float] | None = None
    pictures: dict[str, str] | None = None  # in a site's own result: each a PNG, in base64
    frozen: dict[str, str] | None = None  # a digest of each tensor that the answer rests on
    evaluation: dict[str, dict[str, Any]] | None = None
    coefficients: dict[str, dict[str, float | None]] | None = None
    covariance: dict[str, dict[str, float]] | None = None
    deviance: float | None = None
    site_spread: dict[str, float | None] | None = None
    calibration: list[dict[str, float]] | None = None
    cohort: dict[str, Any] | None = None
    site: str | None = None  # whose own result it is, where that differs from the server's
    prices: dict[str, float] | None = None
    constraints: dict[str, dict[str, Any]] | None = None
    profit: float | None = None
    bill: float | None = None
    deviation_gain: float | None = None
    privacy: dict[str, float] | None = None
    left_out: list[str] = field(default_factory=list)
    positive_class: str | None = None
    warnings: list[str] = field(default_factory=list)  # about the data
    messages: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    bytes_peers: int = 0
    oracle_calls: int = 0
    oracle_calls_by_player: dict[str, int] | None = None
    seconds: float = 0.0
    # Of a training's mean round: the seconds of the `sites`, `wire` and `server`, and any `advice`
    timing: dict[str, Any] | None = None
    nondeterministic: list[str] | None = None  # PyTorch's operations whose bits may not repeat
    solution: dict[str, Vector] = field(default_factory=dict, repr=False)
    sites: dict[str, "Result"] = field(default_factory=dict, repr=False)
    _model: bytes | None = field(default=None, repr=False)  # model.json

    def changed(self, **changes: Any) -> "Result":
        return replace(self, **changes)

    def _repr_html_(self) -> str:
        rows: list[tuple[str, ...]] = [("status", self.message)]
        for name in ("error_estimate", "objective", "gap", "profit", "bill", "deviation_gain"):
            if (value := getattr(self, name)) is not None:
                rows.append((name, number(value, 6)))
        rows += [(f"price of {name}", number(v, 6)) for name, v in (self.prices or {}).items()]
        for model, scopes in (self.evaluation or {}).items():
            known = {name: v for name, v in scopes["all"].items() if isinstance(v, float)}
            rows.append(
                (f"held out: {model}", ", ".join(f"{n} {number(v, 4)}" for n, v in known.items()))
            )
        for name, array in list(self.solution.items())[:12]:
            first = ", ".join(number(value, 4) for value in array.ravel()[:6].tolist())
            rows.append((name, f"{first}, … ({array.size:,} numbers)" if array.size > 6 else first))
        cells = (
            f"<tr><th>{html.escape(a)}</th><td style='text-align:left'>{html.escape(b)}</td></tr>"
            for a, b in rows
        )
        return f"<table>{''.join(cells)}</table>"


def summary(result: Result) -> dict[str, Any]:
    values = {f.name: getattr(result, f.name) for f in fields(result) if f.name not in _APART}
    return {"format": FORMAT, **values}


def from_summary(values: dict[str, Any], solution: dict[str, Vector]) -> Result:
    known = {f.name for f in fields(Result)}.difference(_APART)
    return Result(**{key: values[key] for key in known & values.keys()}, solution=solution)


def read_result(folder: Path) -> Result:
    try:
        values = json.loads((folder / "result.json").read_bytes())
        with np.load(folder / "solution.npz") as arrays:
            result = from_summary(values, dict(arrays))
            model = folder / "model.json"
        return result.changed(_model=model.read_bytes()) if model.exists() else result
    except (OSError, ValueError, TypeError, AttributeError):
        raise InputError(f"{folder}: holds no answer; give the --out folder of a run") from None
