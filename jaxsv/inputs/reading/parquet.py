"""Read a `Table` from a Parquet file. Numbers and times keep their types, and text is parsed."""

import json
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsv.core.errors import InputError
from jaxsv.inputs.parsing.shapes import LONGEST_CELL, tidy
from jaxsv.inputs.reading.headers import make_columns
from jaxsv.inputs.reading.limits import check_limit
from jaxsv.inputs.reading.sources import library_errors
from jaxsv.inputs.reading.table import HEAD, Body, Column, Table

if TYPE_CHECKING:
    from pyarrow import Array, Field


def read_parquet(content: bytes) -> Table:
    """Read the table, with rows counted from 1, after checking the sizes in its metadata."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError("reading Parquet needs pyarrow: pip install pyarrow") from None

    with library_errors("Parquet file"):
        index = pq.read_metadata(pa.BufferReader(content))
        groups = [index.row_group(i) for i in range(index.num_row_groups)]
        count = max(index.num_rows, sum(group.num_rows for group in groups))
        check_limit("rows", count)
        check_limit("columns", index.num_columns)
        check_limit("bytes", sum(group.total_byte_size for group in groups))
        fields = [f for f in index.schema.to_arrow_schema() if not pa.types.is_nested(f.type)]
        if not count or not fields:
            raise InputError("the file is empty")
        names = [field.name for field in fields]
        if len(set(names)) < len(names):
            raise InputError(f"two columns are named {max(names, key=names.count)!r}")
        # As a dictionary, a long text that repeats in every row is held once.
        file = pq.ParquetFile(
            pa.BufferReader(content), read_dictionary=names, page_checksum_verification=True
        )
        first = next(file.iter_batches(HEAD, columns=names, use_threads=False))
        samples = [_sample(_values(first[field.name], field)) for field in fields]

    def load(dates: Sequence[Column], series: Sequence[Column], texts: Sequence[Column]) -> Body:
        check_limit("values to read", count * len(series))
        wanted = {c.position: fields[c.position] for c in [*dates, *series, *texts]}
        with library_errors("Parquet file"):
            table = file.read([field.name for field in wanted.values()], use_threads=False)
            table.validate(full=True)
            if table.num_rows != count:
                raise ValueError("rows are missing")
            columns = {i: _values(table[f.name].combine_chunks(), f) for i, f in wanted.items()}
            for column in texts:  # a float would lose the last digits of a long identifier
                cells = table[fields[column.position].name].to_pylist()
                columns[column.position] = np.array(list(map(_identifier, cells)), object)
        return Body(columns, np.arange(1, count + 1))

    return Table(make_columns([_labels(name) for name in names], samples), load)


def _identifier(cell: object) -> str:
    if isinstance(cell, float):
        return str(cell).removesuffix(".0") if cell == cell else ""
    return "" if cell is None else str(cell)


def _labels(name: str) -> tuple[str, ...]:
    """Recover a column's labels from the name that pandas stored.

    pandas stores an unnamed index under a generated name, and a header of two rows as a tuple.
    """
    if re.fullmatch(r"__index_level_\d+__", name):
        return ("",)
    levels = re.fullmatch(r"\('([^']*)', '([^']*)'\)", name)
    return levels.groups() if levels else (name,)


def _values(array: "Array", field: "Field") -> Any:
    """Convert an Arrow array to floats, a `DatetimeIndex` or an array of text."""
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        array.validate(full=True)
        choices = _values(array.dictionary, field)
        codes = array.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        if choices.dtype.kind == "M":
            return choices.take(codes, fill_value=pd.NaT)
        return np.append(choices, "" if choices.dtype == object else np.nan)[codes]
    extension = (field.metadata or {}).get(b"ARROW:extension:metadata", b"")
    if isinstance(array, pa.ExtensionArray):
        extension, array = array.type.__arrow_ext_serialize__(), array.storage
    if b'"freq"' in extension:  # pandas stores a period as its count since 1970
        counts = array.fill_null(pd.NaT.value).to_numpy()
        return pd.PeriodIndex.from_ordinals(counts, freq=json.loads(extension)["freq"]).start_time
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("us"))
    if pa.types.is_timestamp(array.type):
        return pd.DatetimeIndex(array.to_pandas()).as_unit("us")
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.string()).cast(pa.float64())
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return array.to_numpy(zero_copy_only=False).astype(float)
    texts = ("" if cell is None else str(cell)[: LONGEST_CELL + 1] for cell in array.to_pylist())
    return np.fromiter(texts, object, len(array))


def _sample(values: np.ndarray | pd.DatetimeIndex) -> list[str]:
    if isinstance(values, pd.DatetimeIndex):
        return [str(time) for time in values]
    if values.dtype == object:
        return [tidy(cell) for cell in values]
    return [f"{value:.0f}" if value.is_integer() else f"{value:.16e}" for value in values.tolist()]
