"""A table with marked cells, and jobs on it."""

import numpy as np
import pandas as pd

ROWS, MARK = 60, "Zq"


def marked_table(path="rows.csv"):
    """Every name is marked, and so is each row's pair of measurements, by their ratio."""
    random = np.random.default_rng(5)
    frame = pd.DataFrame(
        {
            "name": [f"{MARK}{chr(97 + k % 26)}{chr(97 + k // 26)}" for k in range(ROWS)],
            "dose": random.uniform(1, 2, ROWS).round(9),
            "age": random.uniform(2, 9, ROWS).round(9),
            "ward": ["east", "west"] * (ROWS // 2),
            "ill": random.permutation([0, 1] * (ROWS // 2)),
        }
    )
    frame.to_csv(path, index=False)
    return frame


def table_job(method="auto", problem="worst-site", data=(), **keys):
    data = {"target": "ill", "drop": ["name"], **dict(data)}
    job = {"problem": problem, "method": method, "data": data}
    return job | {"sites": 3, "server_is_site": False} | keys


EVALUATE = {"evaluate": {"factors": [1.0]}}
