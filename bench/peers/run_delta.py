"""Writes, merges into and scans Delta tables of orders, with delta-rs and Polars.

Usage: run_delta.py <uri> copy <table>
       run_delta.py <uri> prepare <folder> <table> <changes> <one delete in>
       run_delta.py <uri> merge <folder>
       run_delta.py <uri> scan <table>
"""

import sys

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from pymongo import MongoClient
from pymongoarrow.api import find_arrow_all

from measure import peak_mb, report, timed
from run_pymongoarrow import ORDERS


def copy(uri, path):
    with MongoClient(uri) as client:
        collection = client.get_default_database()["orders"]

        def work(path, **options):
            table = find_arrow_all(collection, {}, schema=ORDERS, **options)
            # Delta has no type for an ObjectId. Its bytes are the cheapest form to write.
            ids = pa.chunked_array([chunk.storage for chunk in table["_id"].chunks]).cast(pa.binary())
            write_deltalake(path, table.set_column(0, "_id", ids))

        # Connecting and lazy imports are start-up.
        work("warm-up", limit=100)
        seconds, _ = timed(lambda: work(path))
    report(seconds, peak_mb(), DeltaTable(path).count(), 0, 0)


def prepare(_uri, folder, path, changes, delete_every):
    """Makes delta-rs's own copy of a table, and the changes to merge into it."""
    orders = pl.read_delta(path).sort("seq")
    orders.write_delta(f"{folder}/orders")
    orders.head(100).write_delta(f"{folder}/warm-up")
    changed = orders.gather_every(len(orders) // int(changes)).head(int(changes))
    deleted = pl.int_range(pl.len()) % int(delete_every) == 0
    changed.with_columns(pl.col("qty") + 1, deleted=deleted).write_parquet(f"{folder}/changes.parquet")
    report(0, 0, len(orders), 0, 0)


def merge(_uri, folder):
    rows = pq.read_table(f"{folder}/changes.parquet")
    columns = {name: f"source.{name}" for name in rows.column_names if name != "deleted"}

    def work(path, rows):
        merger = DeltaTable(path).merge(rows, "target._id = source._id", source_alias="source", target_alias="target")
        merger = merger.when_matched_delete("source.deleted").when_matched_update(columns)
        return merger.when_not_matched_insert(columns, "not source.deleted").execute()

    work(f"{folder}/warm-up", rows.slice(0, 10))
    seconds, metrics = timed(lambda: work(f"{folder}/orders", rows))
    report(seconds, peak_mb(), metrics["num_target_rows_updated"] + metrics["num_target_rows_deleted"], 0, 0)


def scan(_uri, path):
    """Opens the table and reads every column."""
    pl.read_delta(path)
    seconds, orders = timed(lambda: pl.read_delta(path))
    report(seconds, peak_mb(), len(orders), orders["qty"].sum(), 0)


if __name__ == "__main__":
    uri, work, *arguments = sys.argv[1:]
    {"copy": copy, "prepare": prepare, "merge": merge, "scan": scan}[work](uri, *arguments)
