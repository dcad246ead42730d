"""Generated patients, with a quantity or classes as their target."""

import numpy as np
import pandas as pd


def patients(seed, rows=300, shift=0.0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.normal(60, 10, rows).round(),
            "dose": random.lognormal(6, 0.5, rows).round(),
            "ward": random.choice(["east", "north", "west"], rows),
            "sex": random.choice(["f", "m"], rows, p=[0.3, 0.7]),
        }
    )
    risk = (
        (frame.age - 60) / 10 * (1 - shift)
        + (frame.ward == "west")
        - (frame.sex == "f") * frame.dose / 500
    )
    frame["stay"] = (risk + random.normal(size=rows)).round(3)
    return frame


def labelled(frames, cuts=(0,), labels=("no", "yes")):
    return [f.assign(stay=np.array(labels)[np.digitize(f.stay, cuts)]) for f in frames]
