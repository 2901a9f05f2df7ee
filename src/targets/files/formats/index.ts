import type { Schema } from '../../../schema/schema.js';
import type { EncoderHints, FileEncoder } from './encoder.js';

export type Format = 'parquet' | 'jsonl' | 'arrow';

/** Loaded on demand, so that importing tidemark does not pay for them. */
export const ENCODERS: Record<Format, (schema: Schema, hints?: EncoderHints) => Promise<FileEncoder>> = {
  parquet: async (schema, hints) => new (await import('./parquet.js')).ParquetEncoder(schema, 'plain', hints),
  jsonl: async () => (await import('./jsonl.js')).jsonlEncoder(),
  arrow: async (schema) => (await import('./arrow.js')).arrowEncoder(schema),
};
