"""The grammar of formulas and filters, from text to a tree and on to a model's terms."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from fedsp.core import limits
from fedsp.core.errors import listed, quoted
from fedsp.tables.names import Lookup, exact_key

# From text to a tree. Whatever is not in the grammar is a ValueError that says where.


FUNCTIONS = ("log", "sqrt", "exp", "abs", "missing")
COMPARISONS = ("==", "!=", "<=", ">=", "<", ">")
CONDITIONS = (*COMPARISONS, "in", "and", "or", "not", "missing")
_SPELLINGS = {"&": "and", "|": "or", "^": "**"}
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![\w.])
    |(?P<sign>\*\*|[=!<>]=|[-+*/^:~()\[\],<>=&|.]|(?:and|or|not|in)(?![\w.]))
    |(?P<name>[^\W\d][\w.]*|`[^`]+`)|(?P<text>"[^"]*"|'[^']*')|(?P<end>\Z))""",
    re.VERBOSE,
)
_PLAIN_NAME = re.compile(r"(?!(?:and|or|not|in)$)[^\W\d][\w.]*")
# How tightly each operator binds, for writing a tree out again
_BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys((*COMPARISONS, "in"), 4)}
_BINDING |= {"+": 5, "-": 5, "*": 6, "/": 6, "negative": 7, "**": 8}


class Node(NamedTuple):
    """A node of a parsed expression.

    `kind` is name, number, text, an operator or a function. The first three have a value.
    """

    kind: str
    parts: tuple["Node", ...] = ()
    value: str = ""
    height: int = 1

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def __str__(self) -> str:
        kind = self.kind
        parts = self.parts
        if kind == "name":
            return self.value if _PLAIN_NAME.fullmatch(self.value) else f"`{self.value}`"
        if not parts:
            return self.value if kind == "number" else f'"{self.value}"'
        if kind not in _BINDING:
            return f"{kind}({', '.join(map(str, parts))})"
        if kind == "in":
            return f"{self._operand(0)} in [{', '.join(map(str, parts[1:]))}]"
        if len(parts) == 1:
            return ("-" if kind == "negative" else "not ") + self._operand(0)
        return f" {kind} ".join(map(self._operand, range(len(parts))))

    def _operand(self, k: int) -> str:
        inner = _BINDING.get(self.parts[k].kind, 9)
        outer = _BINDING[self.kind]
        is_loose = inner < outer or (inner == outer and (k > 0 or outer in (4, 8)))
        return f"({self.parts[k]})" if is_loose else str(self.parts[k])


class Parser:
    """Recursive descent over expressions. A formula's terms are read by a subclass."""

    def __init__(self, text: str) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise ValueError(f"is limited to {limits.FORMULA_LENGTH:,} characters")
        self.text = text
        self._end = 0
        self._depth = 0
        self.kind = self.token = ""
        self.advance()

    def advance(self) -> str:
        passed = self.token
        self._start = self._end
        if (found := _TOKEN.match(self.text, self._end)) is None:
            raise self.error("a name, a number or an operator; put an odd name in `backquotes`")
        self.kind = found.lastgroup or ""
        self._end = found.end()
        self.token = _SPELLINGS.get(found[self.kind], found[self.kind])
        return passed

    def error(self, wanted: str) -> ValueError:
        rest = self.text[self._start :].strip()
        return ValueError(f"{f'at {quoted(rest, 20)}' if rest else 'at its end'}, needs {wanted}")

    def take(self, *signs: str) -> str:
        return self.advance() if self.kind == "sign" and self.token in signs else ""

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.error(quoted(sign))

    def finish(self) -> None:
        if self.kind != "end":
            raise self.error("== to compare" if self.token == "=" else "an operator, or nothing")

    def node(self, kind: str, *parts: Node) -> Node:
        return Node(kind, parts, "", self._within_depth(1 + max(part.height for part in parts)))

    def nested(self, read: Callable[[], Node]) -> Node:
        self._depth = self._within_depth(self._depth + 1)
        found = read()
        self._depth -= 1
        return found

    def _within_depth(self, depth: int) -> int:
        if depth > limits.FORMULA_DEPTH:
            raise ValueError(f"is limited to {limits.FORMULA_DEPTH} levels of nesting")
        return depth

    def chain(self, operand: Callable[[], Node], *signs: str) -> Node:
        """Operators that group from the left. A run of one of them makes one node."""
        parts = [operand()]
        kind = ""
        while sign := self.take(*signs):
            if kind not in ("", sign):
                parts = [self.node(kind, *parts)]
            parts = [*parts, operand()]
            kind = sign
        return self.node(kind, *parts) if kind else parts[0]

    def expression(self) -> Node:
        return self.nested(lambda: self.chain(lambda: self.chain(self._negation, "and"), "or"))

    def _negation(self) -> Node:
        if self.take("not"):
            return self.node("not", self.nested(self._negation))
        left = self._sum()
        tests = []
        if sign := self.take("in", "not"):
            if sign == "not":
                self.expect("in")
            member = self.node("in", left, *self.constants())
            return member if sign == "in" else self.node("not", member)
        while sign := self.take(*COMPARISONS):  # 18 <= age < 65 is two tests
            tests.append(self.node(sign, left, left := self._sum()))
            if len(tests) > 1 and tests[-1].parts[0].parts:
                raise self.error("`and`, as only a column may stand between two comparisons")
        return self.node("and", *tests) if tests[1:] else (tests or [left])[0]

    def _sum(self) -> Node:
        return self.chain(lambda: self.chain(self._power, "*", "/"), "+", "-")

    def _power(self) -> Node:
        if self.take("-"):
            return self.node("negative", self.nested(self._power))
        base = self.atom()
        return self.node("**", base, self.nested(self._power)) if self.take("**") else base

    def atom(self) -> Node:
        if self.kind in ("number", "text"):
            return self.constant()
        if self.take("("):
            return self.closed(self.expression())
        name = self.name()
        return self.call(name.value) if self.take("(") else name

    def name(self) -> Node:
        if self.kind != "name":
            raise self.error("a column's name")
        return Node("name", value=" ".join(self.advance().strip("`").split()))

    def call(self, function: str, others: tuple[str, ...] = ()) -> Node:
        if function not in FUNCTIONS:
            known = listed([*others, *FUNCTIONS], 20)
            raise ValueError(f"has no function {quoted(function)}; there are {known}")
        return self.closed(self.node(function, self.expression()))

    def closed(self, inner: Node) -> Node:
        self.expect(")")
        return inner

    def constant(self) -> Node:
        if self.kind == "text":
            return Node("text", value=self.advance()[1:-1])
        sign = self.take("-")
        if self.kind != "number" or not math.isfinite(float(self.token)):
            raise self.error("a number, or text in quotation marks")
        return Node("number", value=repr(float(sign + self.advance())).removesuffix(".0"))

    def constants(self) -> list[Node]:
        if not (opening := self.take("[", "(")):
            raise self.error("a list, such as [1, 2]")
        found = [self.constant()]
        while self.take(","):
            found.append(self.constant())
        self.expect("]" if opening == "[" else ")")
        return found


def parse_condition(text: str) -> Node:
    parser = Parser(text)
    found = parser.expression()
    parser.finish()
    if found.kind not in CONDITIONS:
        raise ValueError('needs a condition, such as age >= 75 or sex == "f"')
    return found


# A model's formula, in Wilkinson and Rogers's notation, and the terms that it expands to.


SPLINES = ("rcs", "bs")
_WRAPPERS = ("I", "C", "offset", *SPLINES)
_OPERATORS = ("sum", "without", ":", "cross")
_OTHERS = Node(".")
_MOST_REPEATS = 4  # of a term among the products of two sums; `. * .` makes each twice

Term = tuple[Node, ...]  # a product of variables; the intercept has none


class Formula(NamedTuple):
    """A parsed formula."""

    response: Node | None  # None leaves it to data.target
    right: Node

    def expanded(self, others: Sequence[str] = ()) -> list[Term]:
        """The terms, single variables first. A dot stands for the columns in `others`."""
        start: dict[frozenset[str], Term] = {frozenset(): ()}
        right = _respelt(self.right, others, Lookup(others))
        return sorted(_expand(right, others, start).values(), key=len)

    @property
    def variables(self) -> list[Node]:
        """The variables that it spells out, whether or not it takes them away again."""
        return _variables(self.right)

    @property
    def has_intercept(self) -> bool:
        return () in self.expanded()

    @property
    def offsets(self) -> list[Node]:
        return [variable.parts[0] for variable in self.variables if variable.kind == "offset"]


def label(variable: Node) -> str:
    """The name of a variable's column."""
    if variable.kind in ("name", "C"):
        return (variable.parts or [variable])[0].value
    return f"{variable.kind}({variable.parts[0]})" if variable.kind in SPLINES else str(variable)


def labels(variable: Node) -> list[str]:
    """The names of a variable's columns.

    A spline has several columns.
    """
    if variable.kind not in SPLINES:
        return [label(variable)]
    degree, *knots = variable.parts[1:]
    count = len(knots) - 1 if variable.kind == "rcs" else len(knots) - 2 + int(degree.value)
    return [f"{label(variable)}[{k}]" for k in range(1, count + 1)]


def term_key(term: Term) -> frozenset[str]:
    return frozenset(map(_key, term))


def _key(variable: Node) -> str:
    return exact_key(label(variable)) if variable.kind in ("name", "C") else str(variable)


def _respelt(node: Node, columns: Sequence[str], lookup: Lookup) -> Node:
    """The node with each plain column spelt as in the table, so that equal terms look equal."""
    if node.kind == "name":
        return node if (k := lookup.get(node.value)) is None else node._replace(value=columns[k])
    if node.kind not in (*_OPERATORS, "C"):
        return node
    return node._replace(parts=tuple(_respelt(part, columns, lookup) for part in node.parts))


def _variables(node: Node) -> list[Node]:
    if node.kind in _OPERATORS:
        return [variable for part in node.parts for variable in _variables(part)]
    return [] if node.kind == "number" else [node]


def _expand(
    node: Node, others: Sequence[str], start: dict[frozenset[str], Term]
) -> dict[frozenset[str], Term]:
    """Add the node's terms to `start`."""
    found = dict(start)
    terms = list[Term]()
    if node.kind == "sum":
        for part in node.parts:
            found = _expand(part, others, found)
    elif node.kind == "without" or node == Node("number", value="0"):
        for key in _expand(node.parts[0], others, {}) if node.parts else [frozenset[str]()]:
            found.pop(key, None)
    elif node.kind in (":", "cross"):
        terms = list(_expand(node.parts[0], others, {}).values())
        for part in node.parts[1:]:
            more = list(_expand(part, others, {}).values())
            _require_few(len(terms) * len(more) // _MOST_REPEATS)
            if (
                _OTHERS not in node.walk()
                and len(terms) == len(more) == 1
                and terms[0]
                and term_key(terms[0]) == term_key(more[0])
            ):
                name = label(more[0][0])
                raise ValueError(
                    f"crosses {name} with itself; for its square, write I({name} ** 2)"
                )
            products = [_product(a, b) for a in terms for b in more]
            distinct: dict[frozenset[str], Term] = {}
            for term in products if node.kind == ":" else [*terms, *more, *products]:
                distinct.setdefault(term_key(term), term)
            terms = list(distinct.values())
    elif node == _OTHERS:
        terms = [(Node("name", value=name),) for name in others]
    else:
        terms = [()] if node.kind == "number" else [(node,)]
    for term in terms:
        found.setdefault(term_key(term), term)
    _require_few(len(found))
    return found


def _product(left: Term, right: Term) -> Term:
    known = term_key(left)
    product = left + tuple(v for v in right if not term_key((v,)) <= known)
    if len(product) > 1 and any(v.kind == "offset" for v in product):
        raise ValueError("has an offset in a product; add it by itself")
    return product


def _require_few(terms: int) -> None:
    if terms > limits.REGRESSION_COEFFICIENTS:
        raise ValueError(f"expands to more than {limits.REGRESSION_COEFFICIENTS:,} terms")


class _FormulaParser(Parser):
    def formula(self) -> Formula:
        if "~" not in self.text:
            raise ValueError("needs a ~ after the target, as in dead ~ age + sex")
        response = None if self.token == "~" else self._variable()
        if response and response.kind in (".", "number", "offset", *SPLINES):
            raise ValueError("needs a column before the ~, or a function of columns")
        self.expect("~")
        right = self._terms()
        self.finish()
        return Formula(response, right)

    def _terms(self) -> Node:
        parts = []
        sign = self.take("-", "+") or "+"
        while sign:
            part = self.chain(lambda: self.chain(self._group, ":"), "*")
            if part.kind == "*":
                part = part._replace(kind="cross")
            parts.append(self.node("without", part) if sign == "-" else part)
            sign = self.take("+", "-")
        if self.token in ("**", "/"):
            raise self.error("I( ) around arithmetic, as in I(age ** 2)")
        return self.node("sum", *parts)

    def _group(self) -> Node:
        return self.closed(self.nested(self._terms)) if self.take("(") else self._variable()

    def _variable(self) -> Node:
        if self.take("."):
            return _OTHERS
        if self.kind == "number" and self.token in ("0", "1"):
            return self.constant()
        name = self.name()
        if not self.take("("):
            return name
        if (function := name.value) in SPLINES:
            return self.closed(self._spline(function))
        if function not in _WRAPPERS:
            return self.call(function, _WRAPPERS)
        inner = self.name() if function == "C" else self.expression()
        if function == "C" and self.token == ",":
            raise self.error("')'; choose the reference with data.reference")
        return self.closed(self.node(function, inner))

    def _spline(self, kind: str) -> Node:
        """Parse a spline's arguments.

        Its parts are the variable, the degree, and all knots in order.
        """
        inner = self.expression()
        given = dict[str, list[Node]]()
        keys = ["knots"] if kind == "rcs" else ["knots", "lower_bound", "upper_bound", "degree"]
        while self.take(","):
            if self.token not in keys or self.token in given:
                raise self.error(f"one of {', '.join(keys)}, as sites must share the knots")
            key = self.advance()
            self.expect("=")
            given[key] = self.constants() if key == "knots" else [self.constant()]
        if lacking := [key for key in keys[:3] if key not in given]:
            raise ValueError(f"{kind}() needs {' and '.join(key + '=' for key in lacking)}")
        knots = [*given.get("lower_bound", ()), *given["knots"], *given.get("upper_bound", ())]
        (degree,) = given.get("degree", [Node("number", value="3")])
        places = [float(knot.value) for knot in knots if knot.kind == "number"]
        if len(knots) < 3 or len(places) < len(knots) or places != sorted(set(places)):
            raise ValueError(f"{kind}() needs at least three knots or bounds, in rising order")
        if degree.value not in ("1", "2", "3"):
            raise ValueError("bs() needs a degree of 1, 2 or 3")
        return self.node(kind, inner, degree, *knots)


@lru_cache(maxsize=16)
def parse_formula(text: str | None) -> Formula:
    """Parse a formula.

    No formula means all other columns. It may raise ValueError.
    """
    formula = _FormulaParser(text or "~ .").formula()
    formula.expanded(["other"])
    by_label: dict[str, str] = {}
    for variable in formula.variables:
        if variable.parts and by_label.setdefault(
            exact_key(label(variable)), _key(variable)
        ) != _key(variable):
            raise ValueError(f"has two variables that would both be called {label(variable)}")
    return formula
