import type { Schema } from '../../../schema/schema.js';
import type { FileEncoder } from './encoder.js';

export type Format = 'parquet' | 'jsonl' | 'arrow';

/** Loaded on demand, so that importing tidemark does not pay for them. */
export const ENCODERS: Record<Format, (schema: Schema) => Promise<FileEncoder>> = {
  parquet: async (schema) => new (await import('./parquet.js')).ParquetEncoder(schema),
  jsonl: async () => (await import('./jsonl.js')).jsonlEncoder(),
  arrow: async (schema) => (await import('./arrow.js')).arrowEncoder(schema),
};
