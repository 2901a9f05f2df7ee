"""Reads or copies `orders` with onETL on a warm local Spark. Usage: run_onetl.py read|copy <jar folder> <uri>"""

import os
import secrets
import sys
from contextlib import contextmanager
from pathlib import Path

from onetl.connection import MongoDB
from onetl.db import DBReader, DBWriter
from pymongo import MongoClient
from pyspark import SparkContext
from pyspark.sql import SparkSession, functions
from pyspark.sql import types as t

from measure import peak_mb, report, timed

# Spark has no ObjectId. The connector reads one as its hex string, and by default writes that string back.
SCHEMA = (
    t.StructType()
    .add("_id", t.StringType())
    .add("seq", t.LongType())
    .add("customer", t.StringType())
    .add("status", t.StringType())
    .add("qty", t.IntegerType())
    .add("price", t.DoubleType())
    .add("paid", t.BooleanType())
    .add("updated_at", t.TimestampType())
    .add("tags", t.ArrayType(t.StringType()))
    .add("address", t.StructType().add("city", t.StringType()).add("zip", t.StringType()))
)

USER = "onetl"
# Enough for the JVM to compile the hot paths of reader and writer.
WARM_UP_ROWS = 100_000


@contextmanager
def local_spark(jars):
    os.environ.pop("SPARK_HOME", None)  # Another Spark must not replace the pinned one.
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    spark = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.driver.extraClassPath", str(Path(jars, "*")))
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    jvm = SparkContext._gateway.proc
    try:
        yield spark
    finally:
        spark.stop()
        # The JVM ends when its input closes. Waiting for it makes its memory count in peak_mb().
        jvm.stdin.close()
        jvm.wait()


def connect(spark, db):
    """onETL insists on a user and a password, even where the server does not."""
    password = secrets.token_hex(16)
    exists = db.command("usersInfo", USER)["users"]
    db.command("updateUser" if exists else "createUser", USER, pwd=password, roles=["readWrite"])
    host, port = db.client.address
    return MongoDB(
        host=host, port=port, user=USER, password=password, database=db.name, extra={"authSource": db.name}, spark=spark
    )


def reader_of(connection, source, where=None):
    return DBReader(connection=connection, source=source, df_schema=SCHEMA, where=where)


def sums(df):
    cents = functions.round(df["price"] * 100).cast("long")
    return df.agg(functions.count("*"), functions.sum("qty"), functions.sum(cents)).first()


def read(connection, _db):
    reader = reader_of(connection, "orders")

    def work():
        # The noop sink takes every column of every row. With count(), Spark would prune them all.
        reader.run().write.format("noop").mode("append").save()

    work()
    seconds, _ = timed(work)
    return seconds, sums(reader.run())


def copy(connection, db):
    reader = reader_of(connection, "orders")
    writer = DBWriter(connection=connection, target="copy")
    # A reader's first run checks the connection, which is start-up. The frame is lazy, so no order is read.
    reader.run()
    db.drop_collection("copy")
    writer.run(reader_of(connection, "orders", {"seq": {"$lt": WARM_UP_ROWS}}).run())
    db.drop_collection("copy")
    seconds, _ = timed(lambda: writer.run(reader.run()))
    return seconds, sums(reader_of(connection, "copy").run())


def main(task, jars, uri):
    with MongoClient(uri) as client, local_spark(jars) as spark:
        db = client.get_default_database()
        seconds, totals = {"read": read, "copy": copy}[task](connect(spark, db), db)
    report(seconds, peak_mb(), *totals)


if __name__ == "__main__":
    main(*sys.argv[1:])
