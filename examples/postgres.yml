# tidemark run postgres.yml --follow
connection:
  uri: ${MONGODB_URI}
store:
  connection: &warehouse
    uri: ${TARGET_URI} # such as postgresql://etl@localhost/warehouse
  table: tidemark_hwm
streams:
  - reader:
      source: orders
      dfSchema: _id OBJECTID, status STRING, total DECIMAL(12, 2), updatedAt TIMESTAMP
      hwm: { name: orders-warehouse }
    writer:
      connection: *warehouse
      target: orders
      options: { names: snake_case, onUnstorable: replace }
