"""Loads `orders` into the PostgreSQL table public.copy. Usage: run_loader.py sling|dlt|dlt-tables <mongodb uri> <postgresql uri> <rows>"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from measure import peak_mb, report, timed

os.environ.update(SLING_DISABLE_TELEMETRY="true", RUNTIME__DLTHUB_TELEMETRY="false")


def with_sling(source, target, _rows):
    import sling_linux_amd64

    program = Path(sling_linux_amd64.__file__).parent / "bin" / "sling-linux-amd64"
    program.chmod(0o755)
    database = source.split("?")[0].rsplit("/", 1)[1]
    env = {**os.environ, "SLING_HOME_DIR": os.getcwd(), "SOURCE": source, "TARGET": f"{target}?sslmode=disable"}
    command = [program, "run", "--src-conn", "SOURCE", "--src-stream", f"{database}.orders", "--tgt-conn", "TARGET"]
    command += ["--tgt-object", "public.copy", "--mode", "full-refresh", "--src-options", json.dumps({"flatten": 1})]
    command += ["--tgt-options", json.dumps({"table_keys": {"primary": ["_id"]}})]
    return lambda: subprocess.run(command, env=env, check=True, stdout=sys.stderr)


def with_dlt(source, target, rows, **hints):
    import dlt
    from pymongo import MongoClient

    @dlt.resource(name="copy", primary_key="_id", **hints)
    def orders():
        found = MongoClient(source).get_default_database()["orders"].find(limit=rows, batch_size=10_000)
        while chunk := found.to_list(10_000):
            yield [{**order, "_id": str(order["_id"])} for order in chunk]

    # dlt insists on a password, which this server does not ask for.
    destination = dlt.destinations.postgres(target.replace("@", ":none@"))
    pipeline = dlt.pipeline("orders", pipelines_dir=os.getcwd(), destination=destination, dataset_name="public")
    return lambda: pipeline.run(orders())


LOADERS = {
    "sling": with_sling,
    # Nested values stay JSON, as they do in tidemark's table.
    # Without the column's type, whole prices and the others would get a column each.
    "dlt": partial(with_dlt, write_disposition="merge", max_table_nesting=0, columns={"price": {"data_type": "double"}}),
    # An array becomes a child table. Like tidemark's, its rows are replaced with their parent.
    "dlt-tables": partial(with_dlt, write_disposition="merge"),
}


def main(loader, source, target, rows):
    seconds, _ = timed(LOADERS[loader](source, target, int(rows)))
    # The caller counts the table's rows.
    report(seconds, peak_mb(), 0, 0, 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
