"""Generated cohorts, and regression jobs on them."""

import numpy as np
import pandas as pd

NAMES = list("abcd")


def trial(seed=0, sizes=(260, 180, 120, 60)):
    random, frames = np.random.default_rng(seed), []
    for name, n in zip(NAMES, sizes, strict=False):
        f = pd.DataFrame({"age": random.normal(70, 10, n).round(), "dose": random.uniform(1, 9, n)})
        f["sex"], f["kind"] = random.choice(["f", "m"], n), random.choice(["x", "y", "z"], n)
        score = random.normal(0, 0.8) + (f.age - 70) * random.normal(0.05, 0.02)
        score += 0.5 * (f.sex == "m") - 0.4 * (f.kind == "z")
        f["dead"] = (random.logistic(size=n) < score).astype(int)
        f["cost"] = 1e4 + 30 * score + random.normal(0, 10 + 3 * f.dose)
        f["falls"] = random.poisson(f.dose * np.exp(score - 1))
        f["exact"] = random.exponential(20 * np.exp(-score))
        f["days"], f["died"] = np.ceil(f.exact), (random.random(n) < 0.7).astype(int)
        f["grade"] = np.array(["high", "low", "mid"])[
            (np.outer(score, [1, 0, 0.5]) + random.gumbel(size=(n, 3))).argmax(1)
        ]
        frames.append(f.assign(site=name))
    return frames


SITES = trial()
POOLED = pd.concat(SITES, ignore_index=True)


def job(formula, effects="intercepts", data=None, sites=NAMES, masked=False, **problem):
    return {
        "problem": {"name": "regression", "site_effects": effects, **problem},
        "data": {"formula": formula, **(data or {})},
        "sites": sites,
        "secure_aggregation": masked,
    }
