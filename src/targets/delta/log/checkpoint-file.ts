import { parquetReadObjects, type SchemaElement } from 'hyparquet';
import { parquetWriteBuffer } from 'hyparquet-writer';
import { CODECS } from '../../lake/read-pages.js';
import type { Action } from './actions.js';
import { toAction } from './commit-file.js';

type Shape = 'string' | 'int' | 'long' | 'boolean' | 'list' | 'map' | { readonly [field: string]: Shape };

const deletionVector: Shape = {
  storageType: 'string',
  pathOrInlineDv: 'string',
  offset: 'int',
  sizeInBytes: 'int',
  cardinality: 'long',
};

/** A checkpoint has a row for each action, and a column for each kind. Lists and maps hold strings. */
const COLUMNS: Readonly<Record<string, Shape>> = {
  txn: { appId: 'string', version: 'long', lastUpdated: 'long' },
  add: {
    path: 'string',
    partitionValues: 'map',
    size: 'long',
    modificationTime: 'long',
    dataChange: 'boolean',
    stats: 'string',
    tags: 'map',
    deletionVector,
  },
  remove: { path: 'string', deletionTimestamp: 'long', dataChange: 'boolean', deletionVector },
  metaData: {
    id: 'string',
    name: 'string',
    description: 'string',
    format: { provider: 'string', options: 'map' },
    schemaString: 'string',
    partitionColumns: 'list',
    configuration: 'map',
    createdTime: 'long',
  },
  protocol: { minReaderVersion: 'int', minWriterVersion: 'int', readerFeatures: 'list', writerFeatures: 'list' },
  domainMetadata: { domain: 'string', configuration: 'string', removed: 'boolean' },
};

const LEAVES = {
  string: { type: 'BYTE_ARRAY', converted_type: 'UTF8' },
  int: { type: 'INT32' },
  long: { type: 'INT64' },
  boolean: { type: 'BOOLEAN' },
} as const;

function elementsOf([name, shape]: [string, Shape]): SchemaElement[] {
  const own = { name, repetition_type: 'OPTIONAL' } as const;
  if (typeof shape === 'object')
    return [{ ...own, num_children: Object.keys(shape).length }, ...Object.entries(shape).flatMap(elementsOf)];
  if (shape === 'list')
    return [
      { ...own, converted_type: 'LIST', num_children: 1 },
      { name: 'list', repetition_type: 'REPEATED', num_children: 1 },
      ...elementsOf(['element', 'string']),
    ];
  if (shape === 'map')
    return [
      { ...own, converted_type: 'MAP', num_children: 1 },
      { name: 'key_value', repetition_type: 'REPEATED', num_children: 2 },
      { name: 'key', repetition_type: 'REQUIRED', ...LEAVES.string },
      ...elementsOf(['value', 'string']),
    ];
  return [{ ...own, ...LEAVES[shape] }];
}

function stored(value: unknown, shape: Shape): unknown {
  if (value === undefined || value === null) return shape === 'map' ? new Map() : null;
  if (shape === 'long') return BigInt(value as number);
  if (shape === 'map') return new Map(Object.entries(value));
  if (typeof shape === 'string') return value;
  return Object.fromEntries(
    Object.entries(shape).map(([field, inner]) => [field, stored(Reflect.get(value, field), inner)]),
  );
}

export function encodeCheckpoint(actions: readonly Action[]): Uint8Array {
  const columns = Object.entries(COLUMNS);
  const buffer = parquetWriteBuffer({
    schema: [{ name: 'checkpoint', num_children: columns.length }, ...columns.flatMap(elementsOf)],
    columnData: columns.map(([name, shape]) => ({
      name,
      data: actions.map((action) => stored(Reflect.get(action, name), shape)),
    })),
    statistics: false,
    rowGroupSize: 50_000,
  });
  return new Uint8Array(buffer);
}

export async function parseCheckpoint(bytes: Uint8Array): Promise<Action[]> {
  const rows = await parquetReadObjects({ file: new Uint8Array(bytes).buffer, compressors: CODECS });
  for (const { add } of rows) {
    if (!add) continue;
    // Some engines write typed copies of `stats` and `partitionValues`, or the first in that form alone.
    const numRecords = add.stats_parsed?.numRecords;
    if (typeof numRecords === 'bigint') add.stats ??= `{"numRecords":${numRecords}}`;
    delete add.stats_parsed;
    delete add.partitionValues_parsed;
  }
  return rows.map(toAction);
}
