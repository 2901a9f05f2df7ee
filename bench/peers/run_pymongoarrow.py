"""Reads a collection into an Arrow table, and with a folder writes it to Parquet there.

Usage: run_pymongoarrow.py <uri> [<collection> <folder>]
"""

import sys

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pymongo import MongoClient
from pymongoarrow.api import Schema, find_arrow_all
from pymongoarrow.types import ObjectIdType

from measure import peak_mb, report, timed

ORDERS = Schema(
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
ITEM = pa.struct([("sku", pa.string()), ("qty", pa.int32()), ("price", pa.float64())])
SCHEMAS = {
    "orders": ORDERS,
    "nested": Schema({"_id": ObjectIdType(), "number": pa.int32(), "items": pa.list_(ITEM)}),
    "text": Schema({"_id": ObjectIdType(), "title": pa.string(), "body": pa.string()}),
}


def main(uri, name="orders", folder=None):
    with MongoClient(uri) as client:
        collection = client.get_default_database()[name]

        def work():
            table = find_arrow_all(collection, {}, schema=SCHEMAS[name])
            if folder:
                pq.write_table(table, f"{folder}/{name}.parquet", compression="snappy")
            return table

        # Connecting and lazy imports are start-up.
        find_arrow_all(collection, {}, schema=SCHEMAS[name], limit=100)
        seconds, table = timed(work)
    peak = peak_mb()
    if name != "orders":
        return report(seconds, peak, table.num_rows, 0, 0)
    cents = pc.round(pc.multiply(table["price"], 100))
    report(seconds, peak, table.num_rows, pc.sum(table["qty"]).as_py(), pc.sum(cents).as_py())


if __name__ == "__main__":
    main(*sys.argv[1:])
