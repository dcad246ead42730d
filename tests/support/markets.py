"""Markets saved as files."""

from pathlib import Path

import numpy as np
import yaml


def saved(plants):
    for k, plant in enumerate(plants):
        Path(f"{k}.yaml").write_text(yaml.safe_dump(plant))
    return [f"{k}.yaml" for k in range(len(plants))]


def schedules(result):
    return np.array([site.solution["quantity"] for site in result.sites.values()])
