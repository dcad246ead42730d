"""A market of many periods, whose firms keep their schedules to themselves."""

import base64
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedsp
from support import summary, total_rounds, write_job
from support.markets import saved, schedules
from testbed.instances import market, pooled_market
from testbed.relay import free_port
from testbed.runs import command


@pytest.mark.parametrize(
    ("firms", "periods", "seed"),
    [(1, 24, 0), (4, 24, 0), (4, 24, 1), (4, 24, 2), (20, 24, 0), (20, 24, 1), (20, 168, 0)],
)
def test_schedules_are_those_of_the_pooled_program(firms, periods, seed):
    problem, plants = market(firms, periods, seed)
    result = fedsp.run({"problem": problem, "sites": firms}, saved(plants))
    quantities, limit_prices = pooled_market(problem, plants)
    assert total_rounds(result) <= 40
    np.testing.assert_allclose(schedules(result), quantities, atol=1e-4)
    np.testing.assert_allclose(result.solution["total"], quantities.sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(result.solution["limit_price"], limit_prices, atol=1e-4)
    assert max(site.deviation_gain for site in result.sites.values()) < 1e-4


def test_one_period_is_cournots_closed_form():
    job = {"problem": {"name": "market", "price": 100}, "sites": ["a", "b"]}
    result = fedsp.run(job, pd.DataFrame({"firm": ["a", "b"], "cost": [10, 25]}), out="out")
    assert schedules(result).ravel() == pytest.approx([35, 20]) and result.solution[
        "price"
    ] == pytest.approx(45)
    assert summary("out/sites/a")["profit"] == pytest.approx(35 * 35)
    assert "quantity" not in np.load("out/solution.npz") and summary()["profit"] is None


def test_no_schedule_leaves_its_site_unmasked():
    problem, plants = market(3, 6)
    address, files = f"127.0.0.1:{free_port()}", saved(plants)
    with ThreadPoolExecutor(3) as pool:
        sites = [
            pool.submit(
                fedsp.join,
                address,
                insecure=True,
                name=f"site-{k + 1}",
                data=file,
                state=f"state-{k}",
                audit_log=f"audit-{k}",
            )
            for k, file in enumerate(files)
        ]
        result = fedsp.serve({"problem": problem, "sites": 3}, address, insecure=True, out="out")
    expected, _ = pooled_market(problem, plants)
    for k, site in enumerate(sites):
        own = site.result().solution["quantity"]
        np.testing.assert_allclose(
            [own, np.load(f"state-{k}/solution.npz")["quantity"]], [expected[k]] * 2, atol=1e-5
        )
        entries = list(map(json.loads, Path(f"audit-{k}").read_text().splitlines()))
        replies = [entry for entry in entries if entry["vectors"]]
        assert len(replies) == result.rounds + result.check_rounds and all(
            e["masked"] for e in replies
        )
        sent = np.frombuffer(b"".join(base64.b64decode(e["vectors"][0]) for e in replies), np.uint8)
        assert (
            np.bincount(sent).max() < 2.5 * sent.size / 256
        )  # as noise; fixed point is mostly 0 and 255
        said = {
            (e["message"], key) for e in entries for key in e["fields"] if e["message"] != "join"
        }
        assert said <= {
            ("profile", "weight"),
            ("profile", "revision"),
            ("key", "public_key"),
            ("reply", "calls"),
            ("ready", "durable"),
        }
    assert set(result.solution) == {"total", "price", "limit_price", "markdown"}


def test_tables_and_yaml_say_the_same():
    plants = [
        {"cost": [10, 12.5, 9], "capacity": [20, None, 15], "ramp": 4},
        {"cost": 30, "energy": 50},
    ]
    job = {"problem": {"name": "market", "price": [80, 95.5, 120], "limit": 45}, "sites": 2}
    expected = schedules(fedsp.run(job, saved(plants)))
    Path("a.csv").write_text(
        "Plant A\n\nHour;Cost;Capacity;Ramp\n00:00;10;20;4\n01:00;12,5;;\n02:00;9;15;\n", "utf-16"
    )
    Path("b.csv").write_text("cost,energy\n30,50\n")
    Path("prices.csv").write_text(
        "time,EUR/MWh\n2024-01-01 00:00,80\n2024-01-01 01:00,95.5\n2024-01-01 02:00,120\n"
    )
    Path("prices.yaml").write_text("- 80\n- 95.5\n- 120\n")
    for series in ("prices.csv", "prices.yaml"):
        job["problem"]["price"] = series
        assert np.array_equal(schedules(fedsp.run(write_job(job), ["a.csv", "b.csv"])), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cost: [1, 2]", "line 1: cost: has 2 numbers for 3 periods"),
        ("cost: 1\nminimum: 5\nenergy: 9", "no schedule meets"),
        ("cost: 1\nminimum: [0, 9, 0]\ncapacity: [1, 9, 9]\nramp: 2", "no schedule meets"),
        ("cost: 1\nminimum: [0, 0, 50]\nramp: 1", "limit cannot be met in period 1, 2, 3"),
        ("cost,capcity\n1,2", "'capcity' is unknown; did you mean 'capacity'"),
        ("hour,cost\n1,5\n2,\n3,5", "line 3: cost"),
        ("cost,ramp\n1,2\n1,3\n1,2", "line 3: ramp is one number"),
        ("cost,capacity\n1,2\n1,\n1,", "fill in every period"),
    ],
)
def test_a_firm_or_a_limit_that_cannot_work_is_refused(text, message):
    Path("firm").write_text(text)
    job = {"problem": {"name": "market", "price": [80, 95, 120], "limit": 40}, "sites": 2}
    with pytest.raises(fedsp.InputError, match=message):
        fedsp.run(job, ["firm", *saved([{"cost": 3}])])


def test_the_demo_opens_with_the_equilibrium():
    assert command("demo", "market", "--in-process", "--out", "out")[0] == 0
    page = Path("out/report.html").read_text()
    assert page.index("The limit binds in") < page.index("<svg") < page.index("Residual")
    assert (
        "Your quantity" not in page
        and "Your profit" in Path("out/sites/hydro/report.html").read_text()
    )
    assert np.load("out/sites/hydro/solution.npz")["quantity"].sum() == pytest.approx(300)


@pytest.mark.parametrize("first", ["about 80", "#DIV/0!", "EUR/MWh"])
def test_a_first_period_that_is_no_number_is_not_skipped(first):
    Path("prices.csv").write_text(f"hour,price\n1,{first}\n2,95\n3,120\n")
    with pytest.raises(fedsp.InputError, match=r"prices\.csv, line 2"):
        fedsp.run({"problem": {"name": "market", "price": "prices.csv"}, "sites": 2})


@pytest.mark.parametrize("seed", [2, 31])
def test_ramps_under_a_limit_take_few_rounds(seed):
    """Where the limit binds and the firms are at their bounds, F is flat."""
    random, plants = np.random.default_rng(seed), []
    price = random.uniform(60, 140, 12) if seed % 2 else 100 + 30 * np.sin(np.arange(12) / 2)
    for _ in range(5):
        numbers = random.uniform([5, 15, 1, 0], [45, 50, 8, 0.3]).tolist()
        plants.append(
            dict(zip(["cost", "capacity", "ramp", "quadratic_cost"], numbers, strict=True))
        )
    problem = {"name": "market", "price": price.round(1).tolist()}
    problem |= {"slope": float(random.choice([0.5, 1])), "limit": random.uniform(40, 85)}
    result = fedsp.run({"problem": problem, "sites": 5, "stop": {"tolerance": 1e-8}}, saved(plants))
    assert total_rounds(result) <= 25
    np.testing.assert_allclose(schedules(result), pooled_market(problem, plants)[0], atol=1e-4)
