"""What the default rules on small cells and on differences cost ordinary analyses.

python -m benchmarks.small_cells DATA
"""

import argparse
import itertools
import logging
import tempfile
from pathlib import Path

import numpy as np

import fedsp
from benchmarks.site_tables import STROKE_COLUMNS, by_site, heart, stroke_trial
from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.records import Records
from fedsp.job.parse import load_job
from fedsp.launch.runs import run_with_sites
from fedsp.problems.base import Source
from fedsp.server.coordinator import Coordinator
from fedsp.tables.frames import Frame

INTERCEPTS = {"name": "regression", "site_effects": "intercepts"}
HEART = "ill ~ age + rate + " + " + ".join(
    f"C({name})" for name in ("sex", "pain", "sugar", "ecg", "angina", "slope", "thal")
)
# Six models, each on five groups of patients
MODELS = [
    "bad ~ RXASP + AGE + SEX",
    "bad ~ RXASP + AGE + SEX + RCONSC + RSBP + STYPE",
    "bad ~ RXASP * SEX + rcs(AGE, knots=[55, 72, 85]) + RATRIAL",
    "bad ~ RXHEP + AGE + RATRIAL + RSLEEP + RCT",
    "bad ~ RXASP + I(AGE >= 75) + RDELAY + RVISINF + RDEF1 + RDEF2",
    "RSBP ~ AGE + SEX + RATRIAL + RCONSC",
]
GROUPS = [None, "AGE >= 75", 'SEX == "F"', 'RCONSC == "F" and AGE >= 50', "RDELAY <= 24"]
HEART_MODELS = [
    "ill ~ age + sex",
    "ill ~ age + sex + C(pain) + pressure",
    "ill ~ age + cholesterol + sugar",
    "ill ~ age + sex + rate + angina",
    "ill ~ age + C(ecg) + depression",
    "rate ~ age + sex + pressure + ill",
]
HEART_GROUPS = [None, "age >= 50", "sex == 1", "age < 65 and pain == 4", "age >= 35"]


def both_ways(job, sites, state):
    """The result at sites with their default rules, and that of the pooled rows."""
    job = job | {"sites": list(sites), "server_is_site": False}
    setups = [
        SiteSetup(name, Source(Frame(frame, name)), policy=Policy(records=Records(state / name)))
        for name, frame in sites.items()
    ]
    guarded = run_with_sites(Coordinator(load_job(job, across_owners=True), None), setups)
    return guarded, fedsp.run(job, list(sites.values()))


def largest_move(guarded, pooled):
    """Of any estimate, in its standard errors."""
    return max(
        abs(guarded.coefficients[name]["estimate"] - entry["estimate"]) / entry["standard_error"]
        for name, entry in pooled.coefficients.items()
        if entry["standard_error"] and name in guarded.coefficients
    )


def lost(guarded, pooled):
    return pooled.cohort["fitted"] - guarded.cohort["fitted"]


def many_categories(data):
    trial = stroke_trial(data)
    tables = {"heart": (heart(data)[0], HEART)}
    for column in ("COUNTRY", "HOSPNUM"):
        sites = by_site(trial[[*STROKE_COLUMNS, column, "bad"]], column)
        tables[f"stroke, by {column}"] = (sites, "bad ~ .")
    print("| Table | Sites | Rows left out | Estimates | Largest move | Rounds, and pooled |")
    for name, (sites, formula) in tables.items():
        job = {"problem": INTERCEPTS, "data": {"formula": formula, "missing": "mean"}}
        with tempfile.TemporaryDirectory() as state:
            guarded, pooled = both_ways(job, sites, Path(state))
        estimates = f"{len(guarded.coefficients)} of {len(pooled.coefficients)}"
        print(
            f"| {name} | {len(sites)} | {lost(guarded, pooled)} | {estimates}"
            f" | {largest_move(guarded, pooled):.2f} | {guarded.rounds}, {pooled.rounds} |"
        )


def thirty_analyses(name, sites, models, groups):
    losses, moves, thinned = [], [], []
    with tempfile.TemporaryDirectory() as state:
        for formula, group in itertools.product(models, groups):
            data = {"formula": formula, "filter": group, "missing": "drop"}
            guarded, pooled = both_ways({"problem": INTERCEPTS, "data": data}, sites, Path(state))
            losses.append(lost(guarded, pooled))
            moves.append(largest_move(guarded, pooled))
            thinned.append(any("at random" in warning for warning in guarded.warnings))
    touched = np.array(losses)[thinned].tolist()
    print(
        f"{name}: the rule on differences touched {len(touched)} of {len(losses)}, by {touched}"
        f" rows; small cells cost {np.array(losses)[~np.array(thinned)].sum()} rows in the others;"
        f" the largest move was {max(moves):.2f} standard errors"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    many_categories(data)
    thirty_analyses("heart", heart(data)[0], HEART_MODELS, HEART_GROUPS)
    thirty_analyses("stroke, by country", by_site(stroke_trial(data), "COUNTRY"), MODELS, GROUPS)


if __name__ == "__main__":
    main()
