import type { HWMOptions } from '../hwm/options.js';
import { isCollectionName, isConnection, type Connection } from '../mongodb/connection.js';
import { isSchema, type Schema } from '../schema/schema.js';
import { is, Mandatory, Optional, parseOptions } from '../support/options.js';
import { free, text } from '../support/spec.js';
import type { ChangeMarkOptions } from './change-mark.js';
import type { MarkPath } from './expression.js';
import { isHint } from './hint.js';
import type { ReadOptions } from './options.js';
import type { Pipeline } from './pipeline.js';

export class ReaderSettings {
  @Mandatory(isConnection)
  connection!: Connection;

  /** A collection or a view. */
  @Mandatory(isCollectionName, text)
  source!: string;

  @Mandatory(isSchema)
  dfSchema!: Schema;

  /** The body of a `$match`, as an object or as Extended JSON text. It may name fields outside the schema. */
  @Optional(is.anything, free('The body of a $match, in Extended JSON.'))
  where?: object | string;

  /** An index, by its keys or its name. */
  @Optional(isHint)
  hint?: Readonly<Record<string, number | string>> | string;

  @Optional(is.anything)
  hwm?: HWMOptions;

  /** Stages that run after `where` and the window. The schema describes their output. */
  @Optional(is.anything, free('Aggregation stages, in Extended JSON.'))
  pipeline?: Pipeline;

  @Optional(is.anything)
  options?: ReadOptions;
}

type ChangeMark = ChangeMarkOptions & { [Name in Exclude<keyof HWMOptions, keyof ChangeMarkOptions>]?: undefined };

type SchemaOption<Row> =
  | { /** onETL's spelling of `dfSchema`. */ df_schema: Schema<Row>; dfSchema?: undefined }
  | { /** The fields to read, and their types. */ dfSchema: Schema<Row>; df_schema?: undefined };

export type DBReaderOptions<Row = unknown> = Omit<ReaderSettings, 'dfSchema' | 'hwm' | 'pipeline'> &
  SchemaOption<Row> &
  (
    | {
        /** Stages that run after `where` and the window. The schema describes their output. */ pipeline: Pipeline;
        hwm?: HWMOptions | ChangeMark;
      }
    | {
        pipeline?: Pipeline;
        /** The mark that a strategy follows: a field, or without `expression` the change stream. */
        hwm?: HWMOptions<MarkPath<NoInfer<Row>>> | ChangeMark;
      }
  );

export function parseReaderSettings(given: unknown): ReaderSettings {
  return parseOptions(ReaderSettings, given, 'DBReader', {
    aliases: { df_schema: 'dfSchema' },
    secret: ['connection'],
    refused: {
      columns: 'The fields of dfSchema are the columns that are read.',
      schema: 'Call it dfSchema.',
      collection: 'Call it source.',
      batchSize: 'Put it inside options.',
    },
  });
}
