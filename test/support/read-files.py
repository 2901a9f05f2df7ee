"""Prints the rows of Parquet and Arrow files as JSON, with each value that JSON lacks as exact text."""
import datetime
import decimal
import json
import os
import sys
import uuid

import pyarrow
import pyarrow.dataset
import pyarrow.parquet

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)


def plain(value):
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, datetime.datetime):
        return (value - EPOCH) // datetime.timedelta(milliseconds=1)
    if isinstance(value, (bytes, uuid.UUID)):
        return value.hex if isinstance(value, uuid.UUID) else value.hex()
    if isinstance(value, (datetime.date, decimal.Decimal)) or (isinstance(value, int) and abs(value) >= 2**53):
        return str(value)
    return value


def rows(path):
    if os.path.isdir(path):
        return plain(pyarrow.dataset.dataset(path, partitioning="hive").to_table().to_pylist())
    table = pyarrow.parquet.ParquetFile(path).read() if path.endswith(".parquet") else pyarrow.ipc.open_file(path).read_all()
    table.validate(full=True)
    return plain(table.to_pylist(maps_as_pydicts="strict"))


print(json.dumps([rows(path) for path in sys.argv[1:]]))
