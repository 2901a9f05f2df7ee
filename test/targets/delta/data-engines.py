"""Reads and filters each table in a folder with delta-rs and Polars, and writes its first file again in other ways."""
import glob, json, os, sys
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder

FORMS = {
    "second": dict(data_page_version="2.0", compression="gzip", data_page_size=64, write_batch_size=2, row_group_size=3),
    "spark": dict(use_deprecated_int96_timestamps=True, store_decimal_as_integer=True, use_compliant_nested_type=False),
    "delta": dict(use_dictionary=False, compression="zstd", column_encoding={
        "text": "DELTA_BYTE_ARRAY", "id": "DELTA_LENGTH_BYTE_ARRAY", "long": "DELTA_BINARY_PACKED", "double": "BYTE_STREAM_SPLIT"}),
}


def wrong_filters(path, table, frame):
    """Seeks each value of each column, and counts the rows."""
    engine = QueryBuilder().register("t", table)
    for name, kind in frame.schema.items():
        if kind.is_nested() or kind == pl.Binary:
            continue
        column = '"' + name + '"'
        typed = pa.table(engine.execute(f"select arrow_typeof({column}) from t limit 1").read_all())[0][0]
        values = frame[name].unique()
        for index in range(len(values)):
            value = values.slice(index, 1)
            is_null = value.null_count() > 0
            if is_null:
                test = pl.col(name).is_null()
            elif kind.is_temporal():
                test = pl.col(name) == pl.lit(value.to_physical()[0]).cast(kind)
            else:
                test = pl.col(name) == pl.lit(value[0], dtype=kind)
            expected = frame.filter(test).height
            if pl.scan_delta(table).filter(test).collect().height != expected:
                yield f"polars {name} {value}"
            if kind.is_temporal() and not is_null:
                literal = str(value.to_physical()[0]) if kind != pl.Date else f"arrow_cast({value.to_physical()[0]}, 'Int32')"
            else:
                literal = "null" if is_null else "'" + value.cast(pl.String)[0].replace("'", "''") + "'"
            test = f"{column} is null" if is_null else f"{column} = arrow_cast({literal}, '{typed}')"
            if pa.table(engine.execute(f"select _id from t where {test}").read_all()).num_rows != expected:
                yield f"delta-rs {test}"


results = {}
for name in os.listdir(sys.argv[1]):
    path = os.path.join(sys.argv[1], name)
    table = DeltaTable(path)
    frame = pl.read_delta(table).sort("_id")
    other = pl.from_arrow(pa.table(QueryBuilder().register("t", table).execute("select * from t").read_all()))
    results[name] = {"agree": frame.equals(other.sort("_id").select(frame.columns))}
    if name in ("bounds", "partitions"):
        results[name]["wrongFilters"] = list(wrong_filters(path, table, frame))
    if name != "bounds":
        results[name]["rows"] = json.loads(json.dumps(frame.to_dicts(), default=str))
    if name == "types":
        rows = pq.read_table(glob.glob(f"{path}/*.parquet")[0], page_checksum_verification=True)
        for form, options in FORMS.items():
            pq.write_table(rows, f"{path}/{form}.parquet", **options)
print(json.dumps(results))
