"""Held-out loss of `regression` beside each site alone and one pooled model, and its rounds.

python -m benchmarks.site_effects DATA [--seeds 10] [--only NAME ...] [--cross-validated]
"""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fedsp
from benchmarks.site_tables import TABLES, split


def rounds(result):
    assert result.status == "converged", result.message
    return result.rounds + result.check_rounds


def cross_validated(fitted, tests, target):
    """scikit-learn's mean held-out loss alone and pooled, with penalties from cross-validation."""
    from sklearn.linear_model import LogisticRegressionCV, RidgeCV

    frames = pd.concat([*fitted, *tests], keys=range(2 * len(fitted)))
    y, x = frames.pop(target), pd.get_dummies(frames).astype(float)
    known = x.loc[: len(fitted) - 1]
    x = ((x - known.mean()) / np.where(known.nunique() > 2, known.std(), 0.5)).fillna(0)

    def losses(sites):
        new, seen = [k + len(fitted) for k in sites], y.loc[sites]
        if y.nunique() > 2:
            model = RidgeCV(np.logspace(-3, 5, 17)).fit(x.loc[sites], seen)
            return (model.predict(x.loc[new]) - y.loc[new]) ** 2 / 2
        model = LogisticRegressionCV(Cs=np.logspace(-3, 1, 9), scoring="neg_log_loss")
        scores = model.fit(x.loc[sites], seen).decision_function(x.loc[new])
        return np.logaddexp(0, (1 - 2 * y.loc[new]) * scores)

    everyone = list(range(len(fitted)))
    return np.concatenate([losses([k]) for k in everyone]).mean(), losses(everyone).mean()


def measure(sites, keys, seeds, with_sklearn):
    job = {"problem": "regression", "sites": list(sites), "data": keys | {"missing": "mean"}}
    losses, counts, by_site = [], [], []
    for seed in range(seeds):
        fitted, tests = split(sites, seed)
        figures = (result := fedsp.run(job, fitted, test=tests)).evaluation
        losses.append([figures[model]["all"]["loss"] for model in ("answer", "alone", "pooled")])
        if with_sklearn and "target" in keys:
            losses[-1] += cross_validated(fitted, tests, keys["target"])
        counts.append(rounds(result))
        by_site.append(
            [[e["loss"] or 0 for e in figures[m]["sites"].values()] for m in ("answer", "alone")]
        )
    if len(sites) > 2:
        counts.append(rounds(fedsp.run(job | {"secure_aggregation": True}, fitted)))
    job["data"]["confirm"] = ["expected"]  # nations' counties differ in size
    others = [
        rounds(fedsp.run(job | {"problem": {"name": "regression", "site_effects": e}}, fitted))
        for e in (["intercepts"] if "event" in keys else ["intercepts", "none"])
    ]
    answer, *rivals = np.mean(losses, axis=0)
    changes = " | ".join(f"{answer / rival - 1:+.2%}" for rival in rivals)
    used = f"{np.median(counts):g}, {max(counts)}"
    ours, alone = np.mean(by_site, axis=0)
    worst = np.max(ours[alone > 0] / alone[alone > 0]) - 1
    gaining = f"{np.sum(ours < alone)} of {len(sites)}"
    return f"{changes} | {gaining} | {worst:+.1%} | {used} | {max(others)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=list(TABLES), choices=list(TABLES))
    parser.add_argument("--cross-validated", action="store_true", help="add scikit-learn's rivals")
    arguments = parser.parse_args()
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="sklearn")
    more = " | scikit-learn's alone | pooled" if arguments.cross_validated else ""
    print(f"Table | against alone | pooled{more} | gain | worst site | rounds | without partial")
    for name in arguments.only:
        sites, keys = TABLES[name](arguments.data)
        print(
            f"{name} | {measure(sites, keys, arguments.seeds, arguments.cross_validated)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
