"""Small jobs with generated data."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.random import Generator

from fedsp.core.errors import InputError
from fedsp.core.vectors import Matrix, Vector
from fedsp.storage.files import PUBLIC, write_bytes

Demo = tuple[str, dict[str, bytes]]  # the job file, and each site's file


def _table(header: str, rows: Matrix) -> bytes:
    text = io.BytesIO()
    np.savetxt(text, rows, "%.6g", ",", header=header, comments="")
    return text.getvalue()


_FEATURES = 20
_ROWS = 2000


def _four_tables(draw: Callable[[Generator, Matrix, Vector], Matrix]) -> dict[str, bytes]:
    """Four sites' tables. `draw` makes one's rows from a mixing and slopes that all share."""
    random = np.random.default_rng(0)
    mixing = np.eye(_FEATURES) + 0.2 * random.normal(size=(_FEATURES, _FEATURES))
    slopes = random.normal(size=_FEATURES)
    header = ",".join([f"feature_{k + 1}" for k in range(_FEATURES)] + ["target"])
    return {f"site-{site}": _table(header, draw(random, mixing, slopes)) for site in range(1, 5)}


def _robust_regression() -> Demo:
    def draw(random: Generator, mixing: Matrix, slopes: Vector) -> Matrix:
        features = random.normal(size=(_ROWS, _FEATURES)) @ mixing
        targets = features @ (slopes / 5) + 0.1 * random.normal(size=_ROWS)
        return np.column_stack([features, targets])

    job = "problem: {name: robust-regression, radius_x: 2, radius_y: 0.05}\nsites: 4\n"
    return job, _four_tables(draw)


def _saddle() -> Demo:
    """AUC maximisation, a saddle problem, on four sites whose rows are rarely positive."""

    def draw(random: Generator, mixing: Matrix, slopes: Vector) -> Matrix:
        unmixed = random.normal(size=(_ROWS, _FEATURES)) + 0.1 * random.normal(size=_FEATURES)
        features = unmixed @ mixing
        is_positive = features @ (slopes / 3) + random.logistic(size=_ROWS) > 3
        return np.column_stack([features, is_positive])

    return "problem: auc\nsites: 4\n", _four_tables(draw)


def _by_method(method: str) -> Demo:
    """The saddle problem by a published method, whose progress is there to be watched."""
    job, files = _saddle()
    return f"{job}method: {method}\n", files


def _hospitals() -> Demo:
    """The job and the tables of four generated hospitals.

    As real ones do, they differ in size, patients and base rate, and a little in slopes.
    """
    random = np.random.default_rng(0)
    files = {}
    header = "age,blood_pressure,cholesterol,bmi,heart_rate,glucose,smoker,diabetes,condition,ill"
    means = np.array([62, 134, 215, 27, 78, 108])
    spreads = np.array([11, 18, 40, 4, 13, 18])
    effects = [0.7, 0.4, 0.3, 0.25, 0.3, 0.35, 0.6, 0.7]
    by_condition = random.normal(0, 0.8, 24)
    for name, rows, age, base in (
        ("north", 4000, 60, -1.9),
        ("south", 900, 64, -1.2),
        ("east", 600, 69, -0.2),
        ("west", 400, 57, -0.9),
    ):
        measured = random.normal([age, *means[1:]], spreads, (rows, 6)).round()
        habits = random.random((rows, 2)) < (0.3, 0.2)
        condition = random.integers(24, size=rows)
        standardised = np.column_stack([(measured - means) / spreads, habits])
        risk = base + standardised @ random.normal(effects, 0.08) + by_condition[condition]
        columns = measured, habits, 101 + condition, random.logistic(size=rows) < risk
        files[name] = _table(header, np.column_stack(columns))
    job = f"problem: regression\nsites: [{', '.join(files)}]\n"
    return job + "data: {target: ill, categorical: [condition], holdout: 0.5}\n", files


def _cournot() -> Demo:
    firms = zip((10, 15, 20, 25, 30), (15, 15, 30, 30, 30), strict=True)
    files = {f"firm-{k}": b"cost: %d\ncapacity: %d\n" % firm for k, firm in enumerate(firms, 1)}
    return f"problem: {{name: cournot, price: 100, slope: 1}}\nsites: [{', '.join(files)}]\n", files


def _market() -> Demo:
    hours = np.arange(24)
    peaks = 30 * np.exp(-(((hours - 8) / 2.5) ** 2)) + 55 * np.exp(-(((hours - 18) / 3) ** 2))
    sun = np.maximum(0, 35 * np.sin((hours - 6) * np.pi / 13)).round(1).tolist()
    files = {
        "coal": "cost: 22\nquadratic_cost: 0.05\ncapacity: 40\nminimum: 10\nramp: 3\n",
        "gas": "cost: 45\ncapacity: 50\n",
        "hydro": "cost: 2\ncapacity: 35\nenergy: 300\n",
        "solar": f"cost: 0\ncapacity: {sun}\n",
    }
    job = (
        f"problem:\n  name: market\n  price: {(75 + peaks).round().tolist()}\n  slope: 0.7\n "
        " limit: 85\n"
    )
    job += f"sites: [{', '.join(files)}]\nsecure_aggregation: true\n"
    return job, {name: text.encode() for name, text in files.items()}


def _community() -> Demo:
    random = np.random.default_rng(0)
    hours = np.arange(24)
    sites = dict[str, Any]()
    for home in range(1, 6):
        evening = random.uniform(1, 2) * np.exp(-(((hours - random.uniform(17, 21)) / 2) ** 2))
        sun = random.uniform(2, 6) * np.maximum(np.sin((hours - 6) * np.pi / 13), 0)
        capacity, wear, energy = random.uniform((4, 0.01, 6), (13, 0.04, 18)).round(2).tolist()
        sites[f"home-{home}"] = {
            "load": (0.3 + evening + 0.3 * random.random(24)).round(2).tolist(),
            "sun": sun.round(2).tolist(),
            "battery": {"capacity": capacity, "power": 3, "efficiency": 0.95, "wear": wear},
            "car": {"energy": energy, "power": 7, "leaves": 7 + home % 2, "returns": 16 + home},
        }
    tariff = (0.24 + 0.1 * np.sin((hours - 11) * np.pi / 12)).round(3).tolist()
    sites["transformer"] = {"tariff": tariff, "feed_in": 0.06}
    labels = ", ".join(f'"{hour:02}:00"' for hour in hours)
    job = (
        "problem:\n  name: allocation\n  resources:\n"
        f"    power:\n      equal: 0\n      unit: kW\n      labels: &hours [{labels}]\n"
        "    flow: {at_least: -8, at_most: 8, unit: kW, labels: *hours}  # the transformer's\n"
    )
    files = {n: yaml.safe_dump(s, default_flow_style=None).encode() for n, s in sites.items()}
    return job + f"sites: [{', '.join(files)}]\n", files


def _barycenter() -> Demo:
    down, across = np.mgrid[:20, :20]
    files = {}
    for k, (y, x, radius) in enumerate(((6, 6, 4), (6, 13, 5), (13, 6, 5), (13, 13, 4)), 1):
        ring = np.abs(np.hypot(down - y, across - x) - radius) < 1
        files[f"site-{k}"] = _table("", ring.astype(float))
    return "problem: barycenter\nsites: 4\ngraph: ring\nstop: {tolerance: 1e-4}\n", files


DEMOS: dict[str, Callable[[], Demo]] = {
    "saddle": _saddle,
    "svogs": lambda: _by_method("{name: svogs, batch: 2}"),
    "proxskip": lambda: _by_method("proxskip"),
    "hospitals": _hospitals,
    "robust-regression": _robust_regression,
    "cournot": _cournot,
    "market": _market,
    "community": _community,
    "barycenter": _barycenter,
}
ORACLES = {"community": "fedsp.launch.community:make"}
RIVALS = {"saddle": ["svogs", "proxskip", "extragradient"]}  # that a demo sets beside `auto`
_IN_YAML = ("cournot", "market", "community")


def write_demo(name: str, folder: Path) -> tuple[Path, list[str]]:
    job, files = DEMOS[name]()
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{site}.{'yaml' if name in _IN_YAML else 'csv'}" for site in files]
    contents = {folder / "job.yaml": job.encode(), **dict(zip(paths, files.values(), strict=True))}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} is not this demo's; give another --out")
    for path, content in contents.items():
        write_bytes(path, content, PUBLIC)
    return folder / "job.yaml", [str(path) for path in paths]
