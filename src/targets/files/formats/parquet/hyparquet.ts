/**
 * The only deep imports into hyparquet-writer. Its entry point writes whole files from arrays of values, whereas we
 * write pages straight from column buffers and need only these parts. Its `exports` map allows the paths.
 */
export { logicalType } from 'hyparquet-writer/src/metadata.js';
export { snappyCompress } from 'hyparquet-writer/src/snappy.js';
export { serializeTCompactProtocol, ThriftStruct } from 'hyparquet-writer/src/thrift.js';
