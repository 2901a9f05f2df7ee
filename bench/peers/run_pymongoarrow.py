"""Reads `orders` into an Arrow table. Usage: run_pymongoarrow.py <uri>"""

import sys

import pyarrow as pa
import pyarrow.compute as pc
from pymongo import MongoClient
from pymongoarrow.api import Schema, find_arrow_all
from pymongoarrow.types import ObjectIdType

from measure import peak_mb, report, timed

SCHEMA = Schema(
    {
        "_id": ObjectIdType(),
        "seq": pa.int64(),
        "customer": pa.string(),
        "status": pa.string(),
        "qty": pa.int32(),
        "price": pa.float64(),
        "paid": pa.bool_(),
        "updated_at": pa.timestamp("ms"),
        "tags": pa.list_(pa.string()),
        "address": pa.struct([("city", pa.string()), ("zip", pa.string())]),
    }
)


def main(uri):
    with MongoClient(uri) as client:
        orders = client.get_default_database()["orders"]
        # Connecting and lazy imports are start-up.
        find_arrow_all(orders, {}, schema=SCHEMA, limit=100)
        seconds, table = timed(lambda: find_arrow_all(orders, {}, schema=SCHEMA))
    peak = peak_mb()
    cents = pc.round(pc.multiply(table["price"], 100))
    report(seconds, peak, table.num_rows, pc.sum(table["qty"]).as_py(), pc.sum(cents).as_py())


if __name__ == "__main__":
    main(*sys.argv[1:])
