"""Which real tables are stopped as they are, and how often a planted change of unit is found."""

import argparse
import logging
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.measure import print_table
from benchmarks.site_tables import TABLES, by_site, from_r
from benchmarks.tables import adult_frames
from fedsp.client.work import Work
from fedsp.core.errors import InputError
from fedsp.job.parse import load_job
from fedsp.linear.site_data import review_together
from fedsp.problems.base import Source
from fedsp.tables.frames import Frame

Sites = dict[str, Any]


def adult(data: Path) -> tuple[Sites, dict[str, Any]]:
    frame = adult_frames(data)[0]
    return by_site(frame, frame.columns[1], 100), {}


def tumours(data: Path) -> tuple[Sites, dict[str, Any]]:
    split = pd.read_csv(data / "tcga-brca/train_test_split.csv")
    frame = pd.read_csv(data / "tcga-brca/brca.csv").merge(split[["pid", "fold2"]])
    sites = by_site(frame.assign(fold2=frame.fold2.str[-1]), "fold2")
    return sites, {"drop": ["pid"], "target": "T", "event": "E"}


MORE = {
    "Adult, by kind of work": adult,
    "breast cancers": tumours,
    "wages": from_r("AER", "CPS1988", "region", "wage ~ . - rownames"),
    "penguins": from_r("palmerpenguins", "penguins", "island", "body_mass_g ~ . - rownames"),
    "plebiscite": from_r("carData", "Chile", "region", "vote ~ . - rownames"),
    "hospital stays": from_r("COUNT", "medpar", "provnum", "los ~ hmo + white + age80 + C(type)"),
    "class sizes": from_r("Ecdat", "Star", "schidkn", "tmathssk ~ . - rownames"),
    "school districts": from_r(
        "Ecdat", "Caschool", "county", "testscr ~ str + avginc + elpct + mealpct + expnstu"
    ),
}


def stop(sites: Sites, data: dict[str, Any]) -> str:
    """The message with which the job would stop, if any."""
    job = {"problem": "regression", "sites": len(sites), "data": data | {"missing": "mean"}}
    terms = load_job(job).terms
    try:
        tables = {n: Work(terms, Source(Frame(rows, n)), 0, {}).data for n, rows in sites.items()}
        for table in tables.values():
            table.require_no_doubts()
        schema = terms.problem.agree({n: t.profile for n, t in tables.items()}, terms.data)
        review_together(list(tables.values()), schema)
    except InputError as error:
        return str(error)
    return ""


def planted(sites: Sites, data: dict[str, Any], factor: float) -> tuple[int, int]:
    """Each fitted column of measurements in turn, multiplied at the second largest site."""
    largest = sorted(sites, key=lambda name: -len(sites[name]))[:6]
    few = {name: sites[name][:2000] for name in largest}
    rows = few[largest[1]]
    formula = data.get("formula", "~ .")
    columns = [
        name
        for name in rows.select_dtypes("number")
        if rows[name].nunique() > 10
        and name != "rownames"
        and (name in formula or "~ ." in formula)
    ]
    stops = (stop(few | {largest[1]: rows.assign(**{c: rows[c] * factor})}, data) for c in columns)
    found = [
        f"{c!r} may be in another unit" in text for c, text in zip(columns, stops, strict=True)
    ]
    return sum(found), len(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    folder = parser.parse_args().data
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    lines = []
    for name, table in (TABLES | MORE).items():
        sites, data = table(folder)
        if message := stop(sites, data):
            print(f"{name}: {message[:500]}")
        found = ("{} of {}".format(*planted(sites, data, factor)) for factor in (2.2, 10, 88))
        lines.append([name, len(sites), "yes" if message else "", *found])
    print_table(["Table", "Sites", "Stopped", "Found at ×2.2", "×10", "×88"], lines)


if __name__ == "__main__":
    main()
