# tidemark run job.yml
connection:
  uri: ${MONGODB_URI}
store:
  path: ./state
streams:
  - reader:
      source: orders
      dfSchema: _id OBJECTID, status STRING, total DECIMAL(12, 2), updatedAt TIMESTAMP
      where: { status: paid }
      hwm: { name: paid-orders, expression: updatedAt }
    writer:
      target: paid_orders
  - reader:
      source: orders
      dfSchema: _id OBJECTID, total DECIMAL(12, 2), updatedAt TIMESTAMP
      hwm: { name: orders-lake, expression: updatedAt }
    strategy: { type: incrementalBatch, start: 2020-01-01, step: P1Y }
    writer: { path: ./lake/orders, format: parquet }
