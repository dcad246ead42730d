"""The docs' commands and code run as they stand."""

import importlib.util
import os
import re
import sys
from pathlib import Path

import pytest
import yaml

from fedsp.job.catalog import METHODS, PROBLEMS
from fedsp.job.parse import load_job
from support import ROOT
from testbed.relay import free_port
from tools import manual

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
INSTALLING = re.compile(r"^(make|python3? -m venv|pip|\. ) ?", re.M)  # CI runs these itself


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)
    return [block for block in found if not INSTALLING.search(block)]


def runs_here(page, language):
    """A page that starts containers is run by provision/test_containers.py."""
    found = blocks(page, language)
    return found and not any("docker compose" in block for block in found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "language"),
    [
        (page, language)
        for page in PAGES
        for language in ("sh", "python")
        if runs_here(page, language)
    ],
    ids=lambda value: str(value).removeprefix(f"{ROOT}/"),
)
def test_a_page_runs(page, language, processes):
    has_torch = importlib.util.find_spec("torch")
    script = "\n".join(b for b in blocks(page, language) if has_torch or "pytorch" not in b)
    script = re.sub(r":76\d0\b", f":{free_port()}", script)
    Path("examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    interpreter = ["sh", "-e"] if language == "sh" else [sys.executable]
    output = processes.start(*interpreter, "-c", script, env=os.environ | {"PATH": path}).ends(0)
    assert "error:" not in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_jobs_load(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
    for job in map(yaml.safe_load, blocks(page, "yaml")):
        assert "problem" not in job or load_job(job).roster


def test_every_method_and_problem_is_documented_with_its_keys():
    problems, methods = (
        ("problems", "regression", "games", "agents", "networks"),
        ("methods", "auto", "networks"),
    )
    for pages, kinds in ((problems, PROBLEMS), *((methods, m) for m in METHODS.values())):
        text = "".join(page.read_text() for page in PAGES if page.stem in pages)
        for name, kind in kinds.items():
            assert all(word in text for word in (name, *kind.__struct_encode_fields__)), name


def test_the_generated_pages_are_not_stale():
    for path, text in manual.pages().items():
        assert path.read_text() == text, "run `python -m tools.manual`"
