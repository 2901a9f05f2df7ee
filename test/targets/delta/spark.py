"""Reads a Delta table with Spark, tries filters on it, and then runs statements. Prints what it found as JSON.

Usage: spark.py <table> [<statement, with {} for the table>...]
"""
import json
import operator
import sys

from pyspark.sql import SparkSession
from pyspark.sql.functions import col, lit

from seeded_rows import plain

path, *statements = sys.argv[1:]
spark = (
    SparkSession.builder.master("local[2]")
    .config("spark.sql.extensions", "io.delta.sql.DeltaSparkSessionExtension")
    .config("spark.sql.catalog.spark_catalog", "org.apache.spark.sql.delta.catalog.DeltaCatalog")
    .config("spark.driver.host", "127.0.0.1")
    # For a few hundred rows, compiling costs more than it saves.
    .config("spark.driver.extraJavaOptions", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
    .config("spark.sql.codegen.wholeStage", "false")
    .config("spark.ui.enabled", "false")
    .config("spark.sql.shuffle.partitions", "1")
    .config("spark.databricks.delta.snapshotPartitions", "1")
    .getOrCreate()
)
table = spark.read.format("delta").load(path)
schema = table.schema.jsonValue()
rows = table.collect()


def filters():
    """The ends of a column are where wrong statistics would lose a row."""
    for index, field in enumerate(schema["fields"]):
        column = col("`" + field["name"].replace("`", "``") + "`")
        values = [row[index] for row in rows if row[index] is not None]
        if not isinstance(field["type"], str) or not values:
            yield column.isNull(), len(rows) - len(values)
            continue
        for compare, end in ((operator.le, min(values)), (operator.ge, max(values))):
            yield compare(column, lit(end).cast(field["type"])), values.count(end)


tried = [(str(test), table.where(test).count(), count) for test, count in filters()]
for statement in statements:
    spark.sql(statement.format(f"delta.`{path}`")).collect()
wrong = [each for each in tried if each[1] != each[2]]
print(json.dumps({"rows": [plain(row.asDict(True), schema) for row in rows], "filters": len(tried), "wrongFilters": wrong}))
