"""Reads Parquet files with pyarrow and DuckDB, and tries filters that make them skip row groups by their statistics.

A struct is printed as the list of its values, since DuckDB renames fields. A scalar is printed as exact text.
"""
import json
import operator
import os
import struct
import sys
import uuid

import duckdb
import pyarrow
import pyarrow.compute
import pyarrow.dataset
from pyarrow import types

COMPARISONS = {"=": operator.eq, ">": operator.gt, "<": operator.lt}
database = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})


def plain(array):
    kind = array.type
    if types.is_struct(kind):
        values = [list(row) for row in zip(*(plain(array.field(i)) for i in range(kind.num_fields)))]
    elif types.is_list(kind) or types.is_map(kind):
        items, offsets = plain(array.values), array.offsets.to_pylist()
        values = [items[start:end] for start, end in zip(offsets, offsets[1:])]
    elif types.is_timestamp(kind):
        return plain(array.cast(pyarrow.timestamp("ms", kind.tz)).cast("int64"))
    elif types.is_date(kind) or types.is_boolean(kind):
        return plain(array.cast("int32"))
    else:
        return [None if value is None else text(value, kind) for value in array.to_pylist()]
    return [value if is_valid else None for value, is_valid in zip(values, array.is_valid().to_pylist())]


def text(value, kind):
    if isinstance(value, float):
        return "NaN" if value != value else struct.pack(">d", value).hex()
    if types.is_fixed_size_binary(kind):
        return str(uuid.UUID(bytes=value))
    if types.is_decimal(kind):
        return str(int(format(value, "f").replace(".", "")))
    return value.hex() if isinstance(value, bytes) else str(value)


def rows(table):
    table.validate(full=True)
    return [list(row) for batch in table.to_batches() for row in zip(*map(plain, batch.columns))]


def probes(ordered):
    """The values that a wrong bound would hide: those at both ends."""
    return [ordered[i] for i in sorted({0, 1, len(ordered) - 2, len(ordered) - 1}) if 0 <= i < len(ordered)]


def pyarrow_filters(dataset, table):
    for index, (name, column) in enumerate(zip(table.column_names, table.columns)):
        kind = column.type
        # A scan cannot name a field that starts with a dot.
        if types.is_nested(kind) or types.is_null(kind) or isinstance(kind, pyarrow.BaseExtensionType) or name[:1] == ".":
            continue
        field = pyarrow.compute.field(name)
        values = probes(column.drop_null().unique().sort())
        for test in [field.is_null(), *(compare(field, value) for value in values for compare in COMPARISONS.values())]:
            yield f"pyarrow, column {index}", dataset.count_rows(filter=test) == table.filter(test).num_rows


def duckdb_filters(source):
    for name, kind, *_ in database.execute("DESCRIBE whole").fetchall():
        if kind.startswith(("STRUCT", "MAP")) or kind.endswith("]"):
            continue
        column = '"' + name.replace('"', '""') + '"'
        ordered = f"SELECT v::VARCHAR FROM (SELECT DISTINCT {column} v FROM whole WHERE {column} IS NOT NULL) ORDER BY v"
        values = probes(database.execute(ordered).fetchall())
        tests = [("IS NULL", ()), *((f"{sign} $1::{kind}", value) for value in values for sign in COMPARISONS)]
        for test, value in tests:
            counts = [f"(SELECT count(*) FROM {table} WHERE {column} {test})" for table in (source, "whole")]
            yield f"DuckDB, {name} {test} {value}", database.execute("SELECT " + " = ".join(counts), value).fetchone()[0]


def query(path):
    dataset = pyarrow.dataset.dataset(path)
    table = dataset.to_table()
    source = f"read_parquet('{os.path.join(path, '*.parquet') if os.path.isdir(path) else path}')"
    database.execute(f"CREATE OR REPLACE TABLE whole AS FROM {source}")
    filters = [*pyarrow_filters(dataset, table), *duckdb_filters(source)]
    return {
        "pyarrow": rows(table),
        "duckdb": rows(database.execute(f"FROM {source}").fetch_arrow_table()),
        "filters": len(filters),
        "wrongFilters": [name for name, is_right in filters if not is_right],
    }


print(json.dumps([query(path) for path in sys.argv[1:]]))
