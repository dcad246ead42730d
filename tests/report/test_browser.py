"""Reports in a real browser: on a phone, on a screen, and as printed."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedsp
from fedsp.problems.findings import Findings, Lines, Section, TextTable
from fedsp.report.page import Heading, page_files
from support.cohorts import job, trial
from support.reports import links_of

NAMES = [f"Queen Wilhelmina University Teaching Hospital, ward {k}" for k in range(30)]
LONG = "SYSTOLIC_BLOOD_PRESSURE_MEASURED_AT_THE_FIRST_ADMISSION_"
A4 = 703  # pixels, between margins of 12 mm

# Every piece of visible text that is tiny, cut off, out of sight or on top of another
ILLEGIBLE = """() => {
  const faults = [];
  const width = document.documentElement.clientWidth;
  if (document.documentElement.scrollWidth > width) faults.push("it scrolls sideways");
  for (const cell of document.querySelectorAll("td"))
    if (cell.textContent && !(cell.offsetWidth && cell.getBoundingClientRect().right <= width))
      faults.push("a lost cell: " + cell.textContent);
  for (const figure of document.querySelectorAll("svg")) {
    const frame = figure.getBoundingClientRect();
    if (!frame.width) continue;
    const scale = frame.width / figure.viewBox.baseVal.width;
    const texts = [...figure.querySelectorAll("text")];
    const boxes = texts.map(text => text.getBoundingClientRect());
    boxes.forEach((box, k) => {
      const meets = other => other.left < box.right - 1 && box.left < other.right - 1
        && other.top < box.bottom - 3 && box.top < other.bottom - 3;
      const size = scale * parseFloat(getComputedStyle(texts[k]).fontSize);
      if (size < 10) faults.push("tiny: " + texts[k].textContent);
      if (box.left < frame.left - 2 || box.right > frame.right + 2 || box.bottom > frame.bottom)
        faults.push("cut off: " + texts[k].textContent);
      if (boxes.slice(0, k).some(meets)) faults.push("covered: " + texts[k].textContent);
    });
  }
  return faults;
}"""


@pytest.fixture(scope="module")
def page():
    playwright = pytest.importorskip("playwright.sync_api", reason="it comes with the dev extra")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("it needs chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium).new_page()


def assert_legible(page, folder):
    page.goto(Path(folder, "report.html").resolve().as_uri())
    for media, width in (("screen", 320), ("screen", 390), ("screen", 645), ("print", A4)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(ILLEGIBLE) == [], (media, width)
    heights = page.evaluate("[...document.querySelectorAll('svg')].map(s => s.clientHeight)")
    assert max(heights, default=0) < 1000  # so that the end of a page cuts no figure
    page.emulate_media(media="screen")


@pytest.mark.slow
def test_thirty_sites_with_long_names(page):
    rows = pd.concat(trial(sizes=(900, 900, 900)))
    rows = rows.rename(columns={"age": LONG + "LEFT", "cost": LONG + "RIGHT"})
    formula = f"dead ~ {LONG}LEFT * sex + {LONG}RIGHT + rcs(dose, knots=[2, 5, 8])"
    keys = job(formula, "partial", {"holdout": 0.4}, NAMES)
    fedsp.run(keys, rows.sample(frac=1, random_state=0), out="out")
    assert_legible(page, next(Path("out/sites").iterdir()))
    assert_legible(page, "out")
    shown = "".join(page.locator(".wide").first.inner_text().split())
    assert all(name.replace(" ", "") in shown for name in NAMES)

    for name in (name for name in links_of() if name.endswith(".svg")):
        page.goto(Path("out/report.html").resolve().as_uri())
        page.click(f'a[href="{name}"]')
        page.wait_for_url(f"**/{name}")
        strokes = "[...document.querySelectorAll('polyline')].map(l => getComputedStyle(l).stroke)"
        assert (colours := page.evaluate(strokes)) and "none" not in colours


@pytest.mark.slow
def test_many_columns_many_lines_and_long_labels(page):
    values = np.random.default_rng(0).normal(0, 1e5, (30, 30))
    days = [f"Wednesday {k} September, morning" for k in range(30)]
    series = dict(zip(NAMES, values.tolist(), strict=True))
    items = [
        TextTable(
            ["Day", *NAMES], [[day, *row] for day, row in zip(days, values.tolist(), strict=True)]
        ),
        TextTable(["Method", *"ABCDEFG"], [["auto", *["2,335,110 (2,335,110–4,670,220)"] * 7]]),
        TextTable(["Method", *"ABCDEFGHIJKL"], [["auto", *["562 (457–567)"] * 12]]),
        Lines("", "amount", range(30), series, labels=days),
        Lines(LONG, LONG, np.arange(30) * 1e6, {"tiny": 1 + values[0] / 1e10}),
    ]
    files = page_files(Findings(LONG, [], [Section(LONG, items)]), Heading("good"))
    Path("report.html").write_bytes(files["report.html"])
    assert_legible(page, ".")
    assert page.locator("td.n").count() == values.size + 7 + 12
