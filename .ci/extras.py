"""Uses each extra once, in an installation that has no test tools."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fedsp
from fedsp.core.method import Plan
from fedsp.core.sets import bounded_by
from fedsp.privacy.accounting import noise_multiplier

random = np.random.default_rng(0)
dose = random.uniform(0, 1, 8000)
response = 1 + 2 * dose + random.normal(0, 0.3, dose.size)
pq.write_table(pa.table({"dose": dose, "response": response}), "rows.parquet")
job = {
    "problem": {"name": "worst-site", "loss": "squared", "fairness": 0, "l2": 0},
    "sites": 2,
    "data": {
        "target": "response",
        "columns": {"dose": {"range": [0, 1]}, "response": {"range": [-1, 5]}},
    },
    "privacy": {"epsilon": 8, "delta": 1e-6},
}
assert abs(fedsp.run(job, "rows.parquet").solution["x"][0] - 2) < 0.2
sampled, whole = (Plan(epsilon=8, delta=1e-6, steps=3, sampling=rate) for rate in (0.2, 1))
assert noise_multiplier(sampled) < noise_multiplier(whole)

# DAQP before 0.9.1 finds no point where equalities repeat each other.
transport = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
assert not bounded_by(0, 1, 4).with_rows(transport, np.ones(4), np.ones(4, bool)).is_empty()
