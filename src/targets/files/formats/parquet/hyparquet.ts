/**
 * The only deep imports into hyparquet-writer. Its entry point writes whole files from arrays of values, whereas we
 * write pages straight from column buffers and need only these parts, which load in a fraction of the time. Its `exports`
 * map allows the paths.
 */
export { ByteWriter } from 'hyparquet-writer/src/bytewriter.js';
export { snappyCompress } from 'hyparquet-writer/src/snappy.js';
export { serializeTCompactProtocol, ThriftStruct } from 'hyparquet-writer/src/thrift.js';
