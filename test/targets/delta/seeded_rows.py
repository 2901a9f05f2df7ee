"""Gives the rows of a Delta table in a plain form, under the source's names, whichever engine has read them."""
import datetime
import json
import sys

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)


def entries(value):
    if isinstance(value, dict):
        return value.items()
    return [(entry["key"], entry["value"]) if isinstance(entry, dict) else entry for entry in value]


def plain(value, kind):
    """`kind` is a type of the table's schema. A struct's fields that are null are left out."""
    if value is None:
        return None
    if kind == "timestamp":
        return (value.replace(tzinfo=datetime.timezone.utc) - EPOCH) // datetime.timedelta(milliseconds=1)
    if kind == "binary":
        return value.hex()
    if isinstance(kind, str):
        return str(value) if kind == "date" or kind.startswith("decimal") or kind == "long" and abs(value) >= 2**53 else value
    if kind["type"] == "array":
        return [plain(item, kind["elementType"]) for item in value]
    if kind["type"] == "map":
        return {key: plain(item, kind["valueType"]) for key, item in entries(value)}
    return {
        field["metadata"].get("tidemark.field", field["name"]): plain(value[field["name"]], field["type"])
        for field in kind["fields"]
        if value[field["name"]] is not None and "tidemark.partition" not in field["metadata"]
    }


def read(path, options):
    import polars
    import pyarrow
    from deltalake import DeltaTable, QueryBuilder

    table = DeltaTable(path, storage_options=options)
    schema = json.loads(table.schema().to_json())
    queried = pyarrow.table(QueryBuilder().register("t", table).execute("select * from t").read_all())
    return {
        "deltaRs": [plain(row, schema) for row in queried.to_pylist()],
        "polars": [plain(row, schema) for row in polars.read_delta(path, storage_options=options).to_dicts()],
    }


if __name__ == "__main__":
    print(json.dumps(read(sys.argv[1], json.loads(sys.argv[2]))))
