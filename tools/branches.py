"""Switch off each branch of the search in turn, and list those that no quick test needs.

python -m tools.branches [TEXT ...]     # only the conditions that hold such a text
"""

import ast
import importlib.machinery
import signal
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).resolve().parents[1]
WATCHED = [
    *(f"auto/{name}" for name in ("newton", "worst_of", "responses")),
    *(f"solvers/{name}" for name in ("loop", "secants", "slopes")),
]
TESTS = ["auto", "problems", "core/test_linear_sets.py"]
_QUICK_SECONDS = 0.5  # slower tests are left out
_SECONDS = 5  # for one test; a branch that is off may make a loop endless

Branch = tuple[str, bool]  # a condition, and the value that it may no longer take
conditions: list[str] = []
taken: set[Branch] = set()
off: set[Branch] = set()


def decide(condition: str, value: Any) -> bool:
    taken.add((condition, bool(value)))
    return bool(value) != ((condition, bool(value)) in off)


class Switches(ast.NodeTransformer):
    """Passes each part of each condition through `decide`."""

    def __init__(self, path: str) -> None:
        self.name = Path(path).name

    def switched(self, test: ast.expr) -> ast.expr:
        if isinstance(test, ast.BoolOp):
            return ast.BoolOp(test.op, list(map(self.switched, test.values)))
        if isinstance(test, ast.Constant):
            return test
        conditions.append(f"{self.name}:{test.lineno} {ast.unparse(test)}")
        return ast.Call(ast.Name("_decide", ast.Load()), [ast.Constant(conditions[-1]), test], [])

    def visit_If(self, node: Any) -> Any:
        self.generic_visit(node)
        node.test = self.switched(node.test)
        return node

    visit_IfExp = visit_While = visit_If

    def visit_Assign(self, node: ast.Assign) -> Any:
        self.generic_visit(node)
        is_flag = ast.unparse(node.targets[0]).startswith(("is_", "has_", "keeps_", "may_"))
        if is_flag and isinstance(node.value, ast.BoolOp):
            node.value = self.switched(node.value)
        return node


def watch() -> None:
    """Before fedsp is imported."""
    loader, usual = (
        importlib.machinery.SourceFileLoader,
        importlib.machinery.SourceFileLoader.get_code,
    )

    def get_code(self: Any, name: str) -> Any:
        if not self.path.endswith(tuple(f"fedsp/{each}.py" for each in WATCHED)):
            return usual(self, name)
        tree = Switches(self.path).visit(ast.parse(Path(self.path).read_text()))
        return compile(ast.fix_missing_locations(tree), self.path, "exec")

    loader.get_code = get_code  # type: ignore[method-assign,assignment]
    vars(sys.modules["builtins"])["_decide"] = decide
    signal.signal(signal.SIGALRM, lambda *_: 1 / 0)


def passes(test: pytest.Item) -> bool:
    taken.clear()
    signal.setitimer(signal.ITIMER_REAL, _SECONDS, _SECONDS)
    try:
        return all(report.passed for report in runtestprotocol(test, log=False))
    except ZeroDivisionError:
        return False
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def is_needed(branch: Branch, tests: Iterable[pytest.Item]) -> bool:
    off.add(branch)
    found = not all(map(passes, tests))
    off.clear()
    return found


class Sweep:
    """A pytest plug-in that takes over the running of the tests."""

    def __init__(self, wanted: list[str]) -> None:
        self.wanted = wanted

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        reached, seconds = {}, {}
        for test in session.items:
            began = time.process_time()
            if passes(test) and (took := time.process_time() - began) < _QUICK_SECONDS:
                reached[test], seconds[test] = set(taken), took
        tests = sorted(
            reached, key=lambda test: (test.path.name != "test_hard_cases.py", seconds[test])
        )
        chosen = [c for c in conditions if not self.wanted or any(w in c for w in self.wanted)]
        branches = [(condition, value) for condition in chosen for value in (True, False)]
        spare = [b for b in branches if not is_needed(b, (t for t in tests if b in reached[t]))]
        for condition, value in spare:
            print(f"{condition}: no test needs it to be {value}")
        print(f"{len(branches) - len(spare)} of {len(branches)} branches are needed")
        return True


if __name__ == "__main__":
    watch()
    files = [str(ROOT / "tests" / name) for name in TESTS]
    pytest.main(["-q", "--tb=no", "-m", "not slow", *files], [Sweep(sys.argv[1:])])
