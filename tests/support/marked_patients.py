"""Hospitals with one patient who stands out."""

import numpy as np
import pandas as pd

POOLED = {"name": "regression", "site_effects": "none"}
# The one patient over 90, who is the second site's first
MARKED = {"name": "Zebedee Quux", "age": 97, "ward": "MARKWARD", "dose": 7771.3125, "hiv": 1}


def patients(seed, rows):
    random = np.random.default_rng(seed)
    age = random.integers(30, 86, rows) * 1.0
    ward = random.choice(["east", "north", "south"], rows, p=[0.25, 0.5, 0.25])
    risk = (age - 60) / 20 + (ward == "east") + random.logistic(size=rows)
    return pd.DataFrame(
        {
            "name": [f"Person {seed}x{k}" for k in range(rows)],
            "age": age,
            "sex": random.choice(["f", "m"], rows),
            "ward": ward,
            "dose": random.gamma(9, 500, rows).round(1),
            "hiv": (random.random(rows) < 0.3) * 1,
            "ill": (risk > 0) * 1,
        }
    )


def saved(tables):
    for k, table in enumerate(tables):
        table.to_csv(f"{k}.csv", index=False)
    return [f"{k}.csv" for k in range(len(tables))]


def hospitals(sites=3, rows=80, **marked):
    tables = [patients(k, rows) for k in range(sites)]
    for column, value in (MARKED | marked).items():
        tables[1].loc[0, column] = value
    return tables


def regression(formula="ill ~ age + sex", **data):
    return {"problem": POOLED, "data": {"formula": formula, **data}}
