"""One approval for a study, and the steward's and the operator's pages in a real browser."""

import shutil
import time

import pytest

import fedsp
from fedsp.client.standing.words import Preview, described
from fedsp.client.work import Work
from fedsp.job.parse import load_job
from fedsp.problems.base import Source
from fedsp.standing.submission import Document
from fedsp.tables.options import Reading
from fedsp.tables.table import open_rows
from support.patients import patients
from testbed.federation import Federation
from testbed.processes import require, until
from testbed.runs import command, game_job

STUDY = {
    "study": "stays",
    "purpose": "Do older patients stay longer?",
    "columns": ["stay", "age", "sex"],
    "until": "2999-01-31",
}


def model(formula="stay ~ age", **keys):
    return {"problem": "regression", "data": {"formula": formula}, "study": "stays"} | keys


@pytest.fixture
def federation(processes):
    made = Federation(processes, "federation")
    for k in (1, 2):
        patients(k).to_csv(made.folder / f"{k}/table.csv", index=False)
    made.configure("site-1", approve="ask", max_queries=5000)
    return made


@pytest.mark.slow
def test_jobs_within_a_study_run_unasked_until_it_is_withdrawn(federation):
    federation.start().ready()
    study = federation.detach(STUDY, "table")
    words = federation.request(study)["request"]
    assert words["Why"] == STUDY["purpose"] and "stay, age, sex" in words["Columns"]
    assert federation.info(study)["status"] == "waiting"
    early = federation.request(federation.detach(model(), "table"))["id"]
    federation.steward("approve", study)
    federation.reaches(study, "approved"), federation.reaches(early, "converged")
    federation.crash("site-1")
    by_age = federation.submit(model(), "table")
    everything = federation.submit(model("stay ~ ."), "table")
    assert not [name for name in everything.coefficients if name.startswith(("dose", "ward"))]
    renamed = model("stay ~ sex", data={"formula": "stay ~ age", "rename": {"dose": "age"}})
    assert federation.submit(renamed, "table").coefficients == by_age.coefficients  # not dose's
    beyond = {
        "lacks the columns dose": (model("stay ~ dose"), "ana"),
        "lacks the columns ward": (
            model(data={"target": "stay", "filter": "ward == 'east'"}),
            "ana",
        ),
        "no such study of bo's": (model(), "bo"),
    }
    for why, (job, analyst) in beyond.items():
        assert (
            why in federation.request(federation.detach(job, "table", analyst))["request"]["Study"]
        )
    federation.stop("site-2")
    waiting = federation.detach(model(), "table")
    assert federation.request(waiting, status="approved")["stage"] == "waiting"
    shutil.copytree(federation.state("site-1"), "backup", symlinks=True)
    settings = federation.folder / "site-1.yaml"
    settings.write_text((sound := settings.read_text()) + "mistake: 1\n")
    assert "withdrawn" in federation.steward("withdraw", study)[1]
    settings.write_text(sound)
    federation.reaches(waiting, "failed", "its study stays is no longer approved")
    until(lambda: federation.info(study)["status"] == "withdrawn")
    federation.stop("site-1")
    shutil.rmtree(federation.state("site-1"))
    shutil.copytree("backup", federation.state("site-1"), symlinks=True)
    federation.start("site-1")
    federation.request(federation.detach(model(), "table"))


@pytest.mark.slow
def test_a_study_follows_the_rules_that_approved_it_and_its_analyst_can_end_it(federation):
    federation.start().ready()
    study = federation.detach(STUDY, "table")
    job = federation.request(federation.detach(model(), "table"))["id"]
    federation.request(job, "site-2", "approved")
    federation.configure("site-2", approve="ask")
    federation.request(study, "site-2"), federation.request(job, "site-2")
    (federation.folder / "2/table.csv").unlink()
    for site in federation.sites:
        federation.steward("approve", study, site=site)
    assert "site-2: table.csv: no such file" in federation.reaches(job, "failed")["message"]
    assert federation.analyst("remove", study)[0] == 2
    federation.analyst("cancel", study)
    federation.request(study, status="ended")


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["stay ~ age + dose + ward", "stay ~ (age + dose) * ward", "ward ~ age + dose"]
)
def test_a_request_says_what_it_costs_and_one_that_cannot_fit_spends_nothing(federation, formula):
    federation.start().ready()
    job = federation.detach(model(formula, study=None), "table")
    cost = federation.request(job)["request"]["Cost"]
    federation.steward("approve", job)
    taken = federation.request(job, status="answered")["queries"]
    assert cost.endswith("of 5,000 left") and 0.6 < int(cost.split()[1]) / taken < 1.6
    federation.configure("site-1", max_queries=taken + (left := taken * 2 // 3))
    with pytest.raises(fedsp.FedspError, match=f"queries, and {left} of its"):
        federation.submit(model(formula), "table")
    assert f"table: {taken} of" in federation.steward("requests", "--all")[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"until": "31/01/2999"}, "until must be a date"),
        ({"until": "2020-01-31"}, "until: has passed"),
        ({"purpose": " "}, "needs a `purpose`"),
        ({"colums": ["a"]}, "did you mean 'columns'"),
    ],
)
def test_a_study_that_makes_no_sense_is_refused(federation, keys, message):
    with pytest.raises(fedsp.InputError, match=message):
        federation.submit(STUDY | keys, "table")
    assert "this is a study" in command("run", federation.write("s.yaml", STUDY))[1]


def test_a_study_holds_through_its_last_day(monkeypatch):
    keys = STUDY | {"sites": "2", "dataset": "table", "until": "2030-01-01"}
    study = Document(id="0" * 16, analyst="ana", time=0, name="", job=keys, arrays="").study
    job = load_job(model(sites=2, dataset="table"))
    for hours, excess in ((23.9, ""), (24.1, "it ended on 2030-01-01")):
        monkeypatch.setattr(time, "time", lambda hours=hours: 1893456000 + 3600 * hours)
        assert study.excess(job) == excess


def test_a_request_names_every_column_by_its_part_in_plain_words():
    rows = patients(0).assign(days=range(1, 301), died=[0, 1, 1] * 100)
    rows.rename(columns={"age": "âge"}).to_csv("rows.csv", index=False)
    data = {"target": "days", "event": "died", "drop": ["dose", "stay"], "filter": "âge > 50"}
    keys = {"problem": {"name": "regression", "loss": "cox"}, "sites": 2, "data": data}
    job = load_job(keys | {"purpose": "Why", "dataset": "d"})
    document = Document(id="0" * 16, analyst="ana", time=0, name="", job=keys, arrays="")
    profile = Work(job.terms, Source("rows.csv"), 0, {}).first_profile
    words = described(document, job, Preview(profile), "")
    assert words["Columns"] == (
        "The outcome: days, died. Related to: âge, ward, sex. To choose the rows: âge."
    )
    assert words["What leaves"].startswith("No row leaves") and "\\u" not in "".join(words.values())
    resources = {"name": "allocation", "resources": {"p": {"equal": 0}}}
    allocation = load_job({"problem": resources, "sites": 2})
    assert "hash" not in described(document, allocation, Preview(), "")["Also sent, never masked"]


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api", reason="it comes with the dev extra")
    require("chromium")
    with playwright.sync_playwright() as driver:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        program = shutil.which("chromium")
        browser = driver.chromium.launch(executable_path=program, args=[only_loopback])
        yield browser.new_page(viewport={"width": 390, "height": 800})


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.slow
def test_both_pages_in_a_browser(federation, page):
    federation.add_history(60, 2)
    federation.start().ready()
    name = "<img src=x onerror=document.title=1>"
    job = model(study=None)
    ids = [federation.detach(job, "table", file=f"{name}0.yaml")]
    page.goto(federation.page("site-1"))
    page.get_by_role("textbox").fill("<b>not now</b>")
    page.locator("li summary").first.click()
    page.get_by_role("textbox").focus()
    ids += [federation.detach(job, "table", file=f"{name}{k}.yaml") for k in (1, 2)]
    until(lambda: page.title().startswith("(3)"))
    assert page.evaluate("document.activeElement.value") == "<b>not now</b>"
    assert page.locator("li details[open]").count() == 1
    assert f"{name}0" in page.inner_text("body") and not page.locator("img").count() and fits(page)

    page.keyboard.press("Enter")
    page.get_by_text(f"You declined “{name}0”").wait_for()
    page.wait_for_timeout(900)
    page.locator("article", has_text=ids[1]).get_by_role("button", name="Approve").dblclick(
        delay=150
    )
    page.get_by_text(f"You approved “{name}1”").wait_for()
    entry = page.locator("li", has_text=ids[1])
    entry.get_by_text("converged", exact=True).wait_for()
    assert "queries" in entry.inner_text() and federation.request(ids[2])

    page.route(
        "**/*shown=*", lambda route: route.fulfill(status=204)
    )  # so that a button goes stale
    federation.analyst("cancel", ids[2])
    federation.request(ids[2], status="ended")
    page.wait_for_timeout(900)
    page.get_by_role("button", name="Approve").click()
    page.get_by_text("Nothing was decided").wait_for()
    page.unroute("**/*shown=*")
    page.get_by_role("link", name="Older ones").click()
    page.get_by_role("link", name="The newest").wait_for()
    assert page.locator("li").count() == 13

    federation.stop("site-1")
    page.get_by_text("fedsp does not answer here").wait_for()
    assert not page.get_by_text("This site is connected").is_visible()
    federation.options["site-1"] = ["--web", page.url.split(":")[2].split("/")[0]]
    federation.start("site-1")
    page.get_by_text("This address is no longer valid").wait_for()

    diverging = game_job({"name": "gda", "step": 50})
    federation.configure("site-1")
    lost = federation.submit(diverging).job_id
    page.goto(federation.page("site-1"))
    entry = page.locator("li", has_text=lost)
    entry.locator(".bad", has_text="diverged").wait_for()
    assert not entry.get_by_role("link").count()

    page.goto(federation.page("server"))
    page.get_by_text("site-1 declined: <b>not now</b>").wait_for()
    assert fits(page)
    page.locator("li", has_text=ids[1]).get_by_role("link", name="Report").click()
    assert "stay" in page.inner_text("h1")
    linked = page.locator("a[href$='.csv']").first.evaluate("link => link.href")
    assert page.request.get(linked).ok


def test_a_misspelt_column_of_a_study_does_not_give_away_the_one_that_it_bars():
    patients(0).to_csv("rows.csv", index=False)
    with pytest.raises(fedsp.InputError, match="did you mean 'dose'") as caught:
        open_rows("rows.csv", Reading(offered=("stay", "dos")))
    assert "dose" not in caught.value.public
