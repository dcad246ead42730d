"""Tables whose columns have types: DataFrames, and Parquet, SPSS and Stata files."""

import codecs
import io
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from fedsp.core import limits
from fedsp.core.errors import InputError
from fedsp.tables.cells import Cells, Grid, in_threads
from fedsp.tables.options import DataOptions

# Tables whose columns have types: pandas and Polars DataFrames, and Parquet files.
#
# Each column comes through Arrow. Numbers stay numbers, and anything else becomes the text
# that a CSV file would hold.


class Frame:
    """A DataFrame where a path would be. Messages call it by its name."""

    def __init__(self, frame: Any, name: str) -> None:
        self.frame = frame
        self.name = name

    def __str__(self) -> str:
        return self.name


def as_input(given: object, name: str) -> str | Frame:
    if isinstance(given, Frame):
        return given
    if isinstance(given, str | os.PathLike):
        return os.fsdecode(given)
    if _is_a(given, "pandas", "DataFrame") or _is_a(given, "polars", "DataFrame"):
        return Frame(given, name)
    hint = "; call its collect()" if _is_a(given, "polars", "LazyFrame") else ""
    raise InputError(
        f"{name}: expected a path, or a pandas or Polars DataFrame,"
        f" not {type(given).__name__}{hint}"
    )


def _is_a(value: object, module: str, kind: str) -> bool:
    """Whoever has a frame has imported its library, so we need not."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def frame_grid(source: Frame) -> Grid:
    frame = source.frame
    if _is_a(frame, "polars", "DataFrame"):
        columns = (_arrow_cells(_polars_column(series)) for series in frame)
        return typed_grid(source.name, frame.columns, frame.height, columns)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    return typed_grid(source.name, names, len(frame), (_pandas_cells(s) for _, s in frame.items()))


def parquet_grid(path: str, raw: bytes | None = None) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def opened() -> Any:
        return pa.OSFile(path) if raw is None else pa.BufferReader(raw)

    def cells(name: str) -> Cells:
        coded = [name] if schema.field(name).type in (pa.string(), pa.large_string()) else []
        with opened() as stream:
            file = pq.ParquetFile(stream, metadata=metadata, read_dictionary=coded)
            return _arrow_cells(file.read([name], use_threads=False).column(name))

    try:
        with opened() as stream:
            metadata = pq.read_metadata(stream)
        schema = metadata.schema.to_arrow_schema()
        index = (schema.pandas_metadata or {}).get("index_columns", ())
        names = [name for name in schema.names if name not in index]
        if len(set(names)) < len(names):
            raise InputError(f"{path}: two columns have the same name; rename one")
        grid = typed_grid(path, names, metadata.num_rows, in_threads(cells, names))
        pa.default_memory_pool().release_unused()
        return grid
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{path}: not a readable Parquet file ({error}); copy it again",
            private=str(error) or None,
        ) from None


def typed_grid(path: str, names: list[str], rows: int, columns: Iterable[Cells]) -> Grid:
    if not rows or not names:
        raise InputError(f"{path}: has no rows of data")
    if len(names) > limits.TABLE_COLUMNS:
        raise InputError(
            f"{path}: more than {limits.TABLE_COLUMNS:,} columns; use LIBSVM for data this wide"
        )
    return Grid(names, np.arange(1, rows + 1), list(columns), unit="row")


def _pandas_cells(series: Any) -> Cells:
    import pyarrow as pa

    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return number_cells(series.to_numpy())
    try:
        column = pa.array(series, pa.large_string() if series.dtype == object else None)
    except (pa.ArrowException, TypeError, UnicodeError):  # cells of several types
        return Cells.of(map(cell_text, series.astype(object).where(series.notna(), None)))
    cells = _arrow_cells(
        column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    )
    return replace(cells, are_categories=series.dtype.name == "category")


def _polars_column(series: Any) -> Any:
    import polars as pl
    import pyarrow as pa

    if series.dtype == pl.Object:
        series = pl.Series(list(map(cell_text, series)))
    elif series.dtype in (pl.Decimal, pl.Int128):
        series = series.cast(pl.Float64)
    return pa.chunked_array([series.to_arrow()])


def _arrow_cells(column: Any) -> Cells:
    import pyarrow as pa

    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return number_cells(np.concatenate([in_numpy(chunk, np.nan) for chunk in column.chunks]))
    if pa.types.is_temporal(column.type) and not pa.types.is_duration(column.type):
        column = column.cast(pa.string())
    try:
        coded = column.dictionary_encode().combine_chunks()
    except pa.ArrowNotImplementedError:
        return Cells.of(map(cell_text, column.to_pylist()))
    coded.validate(full=True)  # a damaged file's codes may lie outside its dictionary
    cells = _texts(coded.dictionary.to_pylist(), in_numpy(coded.indices.cast(pa.int32()), -1))
    # A stored dictionary may hold categories that no row has, and in any order.
    return cells.in_order_of_rows() if pa.types.is_dictionary(column.type) else cells


def in_numpy(array: Any, gap: float) -> NDArray[Any]:
    """Arrow's own `to_numpy` would import pandas."""
    kind = {"halffloat": "f2", "float": "f4"}.get(str(array.type), str(array.type))
    (valid, data) = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data or b"", kind, rows.stop)[rows]
    if not array.null_count:
        return values
    return np.where(np.unpackbits(np.frombuffer(valid, "u1"), bitorder="little")[rows], values, gap)


def number_cells(values: NDArray[Any]) -> Cells:
    def spell() -> Cells:
        distinct, codes = np.unique(values, return_inverse=True)
        return Cells.coded([cell_text(value) for value in distinct], codes)

    return Cells([], None, values.astype(float, copy=False), cache(spell))


def _texts(values: Iterable[object], codes: NDArray[Any]) -> Cells:
    """The code −1 is a gap."""
    gap = [""] if codes.min() < 0 else []
    return Cells.coded([*map(cell_text, values), *gap], codes)


def cell_text(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).replace("\0", "").strip()


# SPSS and Stata files, whose values may carry labels and stand for gaps.


_SPSS = re.compile(rb"\$FL[23]")
_STATA = re.compile(rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01\x00")


def is_labelled(raw: bytes) -> bool:
    return bool(_SPSS.match(raw) or _STATA.match(raw)) and b"\0" in raw[:4096]


def labelled_grid(raw: bytes, path: str, options: DataOptions) -> Grid:
    """What the file declares as missing is a gap."""
    kind = "SPSS" if _SPSS.match(raw) else "Stata"
    try:
        import pyreadstat
    except ImportError:
        remedy = "pip install 'fedsp[readstat]', or save it as CSV"
        raise InputError(f"{path}: is from {kind}, which needs pyreadstat; {remedy}") from None
    read: Any = pyreadstat.read_sav if kind == "SPSS" else pyreadstat.read_dta
    try:
        with warnings.catch_warnings(action="ignore"):
            encoding = options.encoding and _for_iconv(options.encoding)
            columns, about = read(io.BytesIO(raw), output_format="dict", encoding=encoding)
    except Exception as error:  # it lets those of decoding and of dates through
        raise InputError(
            f"{path}: not a readable {kind} file ({error}); copy it again, or set data.encoding",
            private=str(error) or None,
        ) from None
    labels = about.variable_value_labels if options.value_labels else {}
    cells = (
        _cells(list(values), labels.get(name, {}), options) for name, values in columns.items()
    )
    return typed_grid(path, list(columns), len(next(iter(columns.values()), ())), cells)


def _for_iconv(encoding: str) -> str:
    """An encoding by the name that pyreadstat knows, whichever of Python's the job gives."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    unlike = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}
    return unlike.get(name, name.replace("iso8859", "iso-8859").replace("euc_", "euc-")).upper()


def _cells(values: list[Any], labels: Mapping[Any, str], options: DataOptions) -> Cells:
    """A quantity with labels on a few values, such as the ends of a scale, stays a quantity."""
    present = {value for value in values if cell_text(value)} if labels else set()
    # With declared columns, no row may decide how the others are read.
    if labels and (options.columns or present <= labels.keys()):
        return Cells.of(cell_text(labels.get(value, value)) for value in values)
    if all(value is None or isinstance(value, int | float | np.number) for value in values):
        return number_cells(np.array(values, float))
    return Cells.of(map(cell_text, values))
