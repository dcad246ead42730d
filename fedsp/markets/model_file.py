"""An agent's model in an MPS or LP file, which HiGHS reads."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted, suggestion
from fedsp.core.files import decode, read_bytes
from fedsp.markets.cones import Cones
from fedsp.markets.conic import ConicPlanner
from fedsp.markets.planner import require_resource
from fedsp.markets.programs import linked_program, planner_of_program

# The last word of each format. HiGHS would read a file that is cut short as a smaller model.
_ENDINGS = {".mps": "ENDATA", ".lp": "End"}
_MAXIMISED_BY_PULP = "*SENSE:Maximize"  # which says so only in this comment


class FileModel:
    """A linear or quadratic program from a file, perhaps with integer variables.

    Its errors name no variable to the server, as those of a CVXPY model quote no part of it.
    """

    def __init__(self, path: str) -> None:
        import highspy

        suffixes = [s for s in map(str.lower, Path(path).suffixes) if s in _ENDINGS]
        if not suffixes:
            raise InputError(f"{path}: a model's file must be named .mps or .lp")
        ending = _ENDINGS[suffixes[-1]]
        text = decode(read_bytes(path, limits.MODEL_BYTES), path)
        if not re.search(rf"^[ \t]*{ending}[ \t]*$", text, re.IGNORECASE | re.MULTILINE):
            raise InputError(
                f"{path}: has no line {ending}, so it is cut short or is no model; write it again"
            )
        highs = highspy.Highs()
        highs.silent()
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, f"model{suffixes[-1]}")
            plain.write_text(text + "\n", encoding="utf-8")
            status = highs.readModel(str(plain))
        if status == highspy.HighsStatus.kError or not highs.getNumCol():
            raise InputError(
                f"{path}: HiGHS cannot read it; write it again as free MPS or CPLEX LP, with linear"
                " constraints and no special ordered sets"
            )
        highs.ensureColwise()
        self._path = path
        self._model = highs.getModel()
        lp = self._model.lp_
        kinds = np.array([int(kind) for kind in lp.integrality_], int)
        if (kinds > int(highspy.HighsVarType.kInteger)).any():
            raise InputError(
                f"{path}: has semi-continuous variables; write each with a binary variable"
            )
        self._integers = np.flatnonzero(kinds)
        is_utility = lp.sense_ == highspy.ObjSense.kMaximize or text.startswith(_MAXIMISED_BY_PULP)
        self._sign = -1.0 if is_utility else 1.0
        self._names = list(lp.col_names_)

    def planner(self, uses: Mapping[str, Any], sizes: Mapping[str, int]) -> ConicPlanner:
        """Its variables are the file's, and then one for each entry of a use."""
        lp = self._model.lp_
        links = self._links(uses, sizes)
        count = lp.num_col_
        extra = links.shape[0]
        given = lp.a_matrix_
        matrix = sparse.csc_array((given.value_, given.index_, given.start_), (lp.num_row_, count))
        rows = sparse.csr_array(sparse.vstack([matrix, sparse.identity(count)]))
        lower = np.concatenate([lp.row_lower_, lp.col_lower_])
        upper = np.concatenate([lp.row_upper_, lp.col_upper_])
        is_equal = lower == upper
        has_lower = np.isfinite(lower) & ~is_equal
        has_upper = np.isfinite(upper) & ~is_equal
        own = sparse.vstack([rows[is_equal], -rows[has_lower], rows[has_upper]])
        A = sparse.csc_array(sparse.bmat([[links, -sparse.identity(extra)], [own, None]]))
        A.eliminate_zeros()
        b = np.concatenate([np.zeros(extra), upper[is_equal], -lower[has_lower], upper[has_upper]])
        c = np.concatenate([self._sign * np.array(lp.col_cost_), np.zeros(extra)])
        if not all(np.isfinite(numbers).all() for numbers in (A.data, b, c)):
            raise InputError(f"{self._path}: holds NaN or infinity; check the data behind it")
        equalities = extra + int(is_equal.sum())
        program = linked_program(
            self._sign * self._hessian(count + extra),
            c,
            self._sign * lp.offset_,
            A,
            b,
            Cones(equalities, b.size - equalities, [], [], 0, [], []),
            count + np.arange(extra),
            np.flatnonzero(np.repeat([name in uses for name in sizes], list(sizes.values()))),
        )
        planner = planner_of_program(
            program,
            sizes,
            lambda x: list(zip(self._names, x[:count, None], strict=True)),
            self._integers,
        )
        planner.shapes = dict.fromkeys(uses, ())
        return planner

    def _hessian(self, size: int) -> Any:
        given = self._model.hessian_
        if not given.dim_:
            return sparse.csc_array((size, size))
        half = sparse.csc_array((given.value_, given.index_, given.start_), (given.dim_,) * 2)
        half.resize((size, size))
        half.eliminate_zeros()
        return sparse.csc_array(half + sparse.tril(half, -1).T)

    def _links(self, uses: Mapping[str, Any], sizes: Mapping[str, int]) -> Any:
        """The uses' coefficients, with a row for each entry, in the order of the resources."""
        columns = {name: column for column, name in enumerate(self._names)}
        by_resource = {}
        for resource, given in uses.items():
            rows = [given] if isinstance(given, Mapping) else given
            if not isinstance(rows, list | tuple) or not all(isinstance(r, Mapping) for r in rows):
                raise InputError(
                    f"uses[{quoted(str(resource))}] must be a list with a dictionary for each"
                    " entry, from the names of variables to their coefficients"
                )
            require_resource(resource, len(rows), sizes)
            by_resource[resource] = rows
        rows = [row for resource in sizes for row in by_resource.get(resource, ())]
        links = sparse.dok_array((len(rows), len(columns)))
        for entry, row in enumerate(rows):
            for name, coefficient in row.items():
                if name not in columns:
                    fault = f"{quoted(str(name))}; {suggestion(str(name), columns)}"
                    raise InputError(f"{self._path}: has no variable {fault}", private=fault)
                links[entry, columns[name]] = coefficient
        return links
