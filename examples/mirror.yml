# tidemark run mirror.yml --follow
connection:
  uri: ${MONGODB_URI}
store:
  path: ./state
streams:
  - reader:
      source: orders
      dfSchema: _id OBJECTID, status STRING, total DECIMAL(12, 2)
      hwm: { name: orders-mirror } # no expression, so it follows every insert, update and delete
    strategy: { type: changeStream, start: snapshot, maxChanges: 50000 }
    writer:
      target: orders_mirror
      options: { onDelete: mark }
