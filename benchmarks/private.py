"""Fits under `privacy`, beside the fit without it and beside diffprivlib on the pooled rows."""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fedsp
from benchmarks.measure import print_table
from benchmarks.tables import adult_frames, heart_frames, worst_site

ADULT_RANGES = {
    "age": (17, 90),
    "years": (1, 16),
    "gain": (0, 20_000),
    "loss": (0, 3000),
    "hours": (1, 99),
}
HEART_COLUMNS = {
    "age": {"range": (25, 80)},
    "sex": {"range": (0, 1)},
    "cp": {"values": (1, 2, 3, 4)},
    "trestbps": {"range": (80, 200)},
    "thalach": {"range": (60, 200)},
    "exang": {"range": (0, 1)},
    "oldpeak": {"range": (0, 5)},
    "num": {"values": (0, 1)},
}
Case = tuple[list[pd.DataFrame], pd.DataFrame, dict[str, Any]]  # sites, test rows, `data`


def adult(data: Path) -> Case:
    train, test = adult_frames(data)
    columns: dict[str, Any] = {name: {"range": ends} for name, ends in ADULT_RANGES.items()}
    for name in train.columns.difference([*columns, "fnlwgt"], sort=False):
        columns[name] = {"values": sorted(set(train[name]))}  # the data set's own page lists them
    return [train.iloc[k::5] for k in range(5)], test, {"target": "income", "columns": columns}


def heart(data: Path) -> Case:
    frames = [frame.assign(num=(frame.num > 0) * 1) for frame in heart_frames(data)]
    tests = [frame.sample(frac=0.25, random_state=0) for frame in frames]
    sites = [frame.drop(test.index) for frame, test in zip(frames, tests, strict=True)]
    return sites, pd.concat(tests), {"target": "num", "columns": HEART_COLUMNS}


def ours(case: Case, epsilon: float | None, fairness: float) -> list[float]:
    """Accuracy, log loss, and the mean predicted risk over the observed one."""
    sites, test, data = case
    job = worst_site(len(sites), data, l2=1e-4, fairness=fairness)
    result = fedsp.run(job | {"privacy": epsilon and {"epsilon": epsilon, "delta": 1e-6}}, sites)
    predicted = fedsp.predict(result, test)
    risks = np.clip(predicted["probability"], 1e-12, 1 - 1e-12)
    labels = test[data["target"]].to_numpy()
    is_positive = labels == max(labels)
    loss = -np.log(np.where(is_positive, risks, 1 - risks)).mean()
    return [np.mean(predicted["prediction"] == labels), loss, risks.mean() / is_positive.mean()]


def theirs(case: Case, epsilon: float, draws: int) -> list[float]:
    """The best of a grid of penalties and row bounds, chosen on the test rows at no cost."""
    from diffprivlib.models import LogisticRegression

    sites, test, data = case

    def scaled(frame: pd.DataFrame) -> np.ndarray:
        parts = []
        for name, known in data["columns"].items():
            if "range" in known:
                parts.append(
                    np.interp(
                        frame[name].fillna(np.mean(known["range"])), known["range"], (-0.5, 0.5)
                    )
                )
            elif name != data["target"]:
                parts += [frame[name] == value for value in known["values"]]
        return np.column_stack(parts).astype(float)

    train = pd.concat(sites)
    rows, test_rows = scaled(train), scaled(test)

    def scores(inverse_penalty: float, bound: float, count: int) -> list[float]:
        models = (
            LogisticRegression(epsilon=epsilon, data_norm=bound, C=inverse_penalty, max_iter=200)
            for _ in range(count)
        )
        return [
            m.fit(rows, train[data["target"]]).score(test_rows, test[data["target"]])
            for m in models
        ]

    longest = np.linalg.norm(rows, axis=1).max()
    grid = [(c, longest * share) for c in np.logspace(-4, 1, 11) for share in (1, 0.6)]
    return scores(*max(grid, key=lambda point: np.mean(scores(*point, 3))), draws)


def spread(scores: list[float]) -> str:
    return f"{np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"


def figures(draws: list[list[float]]) -> str:
    _, loss, risk = np.mean(draws, axis=0)
    return f"{spread([draw[0] for draw in draws])}; {loss:.3f}; {risk:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="a folder that holds adult/ and heart/"
    )
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--rival", action="store_true", help="measure diffprivlib instead of fedsp")
    arguments = parser.parse_args()
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for load in (adult, heart):
        case, epsilons, draws = load(arguments.data), (0.1, 1, 8), range(arguments.draws)
        if arguments.rival:
            rows = [
                [
                    "diffprivlib, pooled",
                    *(spread(theirs(case, e, arguments.draws)) for e in epsilons),
                    "",
                ]
            ]
        else:
            rows = [
                [
                    f"fairness {f}",
                    *(figures([ours(case, e, f) for _ in draws]) for e in epsilons),
                    "{:.3f}; {:.3f}; {:.2f}".format(*ours(case, None, f)),
                ]
                for f in (0, 1)
            ]
        print_table([load.__name__, *(f"ε = {e}" for e in epsilons), "no privacy"], rows)


if __name__ == "__main__":
    main()
