"""`regression` on the stroke trial and on TCGA, beside statsmodels on the pooled rows.

python -m benchmarks.studies DATA [estimates] [tcga] [scale]
"""

import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import fedsp
from benchmarks.site_tables import STROKE_COLUMNS, stroke_trial

SPLINE = "bs(AGE, knots=[80, 85], lower_bound=75, upper_bound=99)"
SUBGROUP = 'AGE >= 75 and STYPE != "OTH"'


def run(frames, effects, tests=None, masked=False, **keys):
    job = {"problem": {"name": "regression", "site_effects": effects}, "sites": len(frames)}
    result = fedsp.run(job | {"data": keys, "secure_aggregation": masked}, frames, test=tests)
    assert result.status == "converged", result.message
    return result


def parts(frame, column):
    return [part for _, part in frame.groupby(column)]


def compare(title, result, fit):
    """Over every coefficient that has a finite estimate, and the same name in both."""
    theirs = dict(zip(fit.model.exog_names, zip(fit.params, fit.bse, strict=True), strict=True))
    theirs = {
        n.replace("[T.", "=").replace("[", "=").replace("]", ""): v for n, v in theirs.items()
    }
    shared = [n for n, e in result.coefficients.items() if n in theirs and e["standard_error"]]
    ours = [[result.coefficients[n][key] for key in ("estimate", "standard_error")] for n in shared]
    worst = np.abs(np.divide(ours, [theirs[n] for n in shared]) - 1).max(axis=0)
    print(f"{title}: {result.rounds + result.check_rounds} rounds, {len(shared)} coefficients;")
    print(f"  estimates within {worst[0]:.0e} of statsmodels', errors within {worst[1]:.0e}")
    for name in (n for n in shared if "RXASP" in n):
        print(
            "  {}: {ratio:.3f} ({ratio_low:.3f} to {ratio_high:.3f})".format(
                name, **result.coefficients[name]
            )
        )


def estimates(data):
    trial = stroke_trial(data)
    countries, right = parts(trial, "COUNTRY"), f"SEX + SEX:RXASP + {SPLINE}"
    formula, rows = f"bad ~ {right} + COUNTRY", trial.query(SUBGROUP)
    fit = smf.glm(
        formula.replace("COUNTRY", "C(COUNTRY, Treatment('UK'))"),
        rows,
        family=sm.families.Binomial(),
    ).fit(tol=1e-13)
    keys = {"formula": f"I(OCCODE <= 2) ~ {right}", "filter": SUBGROUP}
    compare(
        "Aspirin by sex, an intercept per country",
        run(countries, "intercepts", masked=True, **keys),
        fit,
    )
    keys |= {"formula": formula, "reference": {"COUNTRY": "UK"}}
    compare("The same, with country as a column", run(countries, "none", **keys), fit)

    followed, right = trial[trial.TD > 0], "RXASP + SEX + AGE + RCONSC"
    keys = {"family": sm.families.Poisson(), "offset": np.log(followed.TD)}
    fit = smf.glm(f"DIED ~ {right} + COUNTRY", followed, **keys).fit(tol=1e-13)
    keys = {"formula": f"DIED ~ {right} + offset(log(TD))", "filter": "TD > 0"}
    compare("Poisson", run(countries, "intercepts", **keys), fit)

    keys = {"status": followed.DIED.values, "strata": followed.COUNTRY.values, "ties": "efron"}
    fit = smf.phreg(f"TD ~ {right}", followed, **keys).fit()
    keys = {"formula": f"TD ~ {right}", "event": "DIED", "filter": "TD > 0"}
    compare("Cox", run(countries, "intercepts", **keys), fit)


def concordance(scores, rows):
    t, died = rows["T"].values, rows.E.values > 0
    pairs = died[:, None] & ((t[:, None] < t) | ((t[:, None] == t) & ~died))
    return (np.sign(scores[:, None] - scores)[pairs].mean() + 1) / 2


def tcga(data):
    table = pd.read_csv(data / "tcga-brca/brca.csv")
    folds = pd.read_csv(data / "tcga-brca/train_test_split.csv").set_index("pid").fold2
    folds = table.pop("pid").map(folds)
    fitted, tests = ([table[folds == f"{k}_{n}"] for n in range(6)] for k in ("train", "test"))
    result, train, test = (
        run(fitted, "partial", tests, target="T", event="E"),
        *map(pd.concat, (fitted, tests)),
    )
    own = [
        fedsp.predict(r, rows)["score"]
        for r, rows in zip(result.sites.values(), tests, strict=True)
    ]
    one = run([train], "partial", target="T", event="E")
    columns = train.columns.drop(["E", "T"])
    likelihood = sm.PHReg(train["T"], train[columns], status=train.E, ties="efron")
    plain = minimize(
        lambda b: (-likelihood.loglike(b), -likelihood.score(b)), np.zeros(len(columns)), jac=True
    )  # its own fit fails on these collinear columns
    for title, scores in {
        "each region's own coefficients": np.concatenate(own),
        "the shared coefficients": fedsp.predict(result, test)["score"],
        "pooled, no strata, tuned ridge": fedsp.predict(one.sites["site-1"], test)["score"],
        "pooled, no strata, statsmodels with no penalty": test[columns].values @ plain.x,
    }.items():
        print(f"TCGA, concordance on {len(test)} rows, {title}: {concordance(scores, test):.3f}")
    within = {
        model: round(each["all"]["concordance"], 3) for model, each in result.evaluation.items()
    }
    print(f"  within regions: {within}; {result.rounds} rounds")


def scale(data):
    hospitals = parts(pd.read_csv(data / "ist.csv"), "HOSPNUM")
    keys = {
        "formula": f"I(OCCODE <= 2) ~ {' + '.join(STROKE_COLUMNS)}",
        "filter": "1 <= OCCODE <= 4",
    }
    large = [h for h in hospitals if len(h) >= 200]
    cases = [hospitals[::4], hospitals[::2], hospitals]
    for frames in cases + [[pd.concat([h] * k) for h in large] for k in (4, 8, 16)]:
        began = time.process_time()
        result = run(frames, "partial", missing="mean", **keys)
        seconds, rows = time.process_time() - began, sum(map(len, frames))
        print(
            f"{len(frames)} hospitals, {rows:,} rows: {result.rounds} rounds, {seconds:.1f} CPU s"
        )
    result = run(hospitals, "intercepts", missing="mean", **keys)
    print(f"All hospitals, with intercepts: {result.rounds} rounds")


if __name__ == "__main__":
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for part in sys.argv[2:] or ("estimates", "tcga", "scale"):
        {"estimates": estimates, "tcga": tcga, "scale": scale}[part](Path(sys.argv[1]))
