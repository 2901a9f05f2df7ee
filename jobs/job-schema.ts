import type { WriterSection } from '../src/databases/connector.js';
import { MarkOptions, POSITION } from '../src/hwm/options.js';
import type { Position } from '../src/hwm/position.js';
import { ConnectionOptions } from '../src/mongodb/settings.js';
import { CountOptions } from '../src/partition/paginate.js';
import { SampleOptions } from '../src/partition/sample.js';
import { ReadOptionRules } from '../src/reader/options.js';
import { ReaderSettings } from '../src/reader/settings.js';
import { CONNECTORS } from '../src/registry.js';
import { keysOf, specOf } from '../src/support/options.js';
import {
  boolean,
  described,
  free,
  keyOf,
  list,
  object,
  oneOf,
  text,
  unionOf,
  type Spec,
  type ValueOf,
} from '../src/support/spec.js';
import { ChangeStreamOptions } from '../strategies/changes/options.js';
import { SteppedOptions } from '../strategies/stepped.js';
import { PARTITIONERS } from './partitioners.js';
import { STRATEGIES } from './strategies.js';

// The library's classes declare their options. This file adds what only a job file has.
const connection = specOf(ConnectionOptions);
const partitioner = object({ type: keyOf(PARTITIONERS), ...keysOf(SampleOptions), ...keysOf(CountOptions) }, 'type');
const { source, where, hint, pipeline } = keysOf(ReaderSettings);
const sharedReader = {
  connection,
  where,
  hint,
  pipeline,
  options: object({ ...keysOf(ReadOptionRules), partitioner }),
};

const reader = object(
  {
    source,
    dfSchema: free("Spark's DDL, Spark's schema JSON, JSON Schema, or { file: <a file with one of them> }."),
    hwm: object(keysOf(MarkOptions), 'name'),
    ...sharedReader,
  },
  'source',
  'dfSchema',
);

/** The keys that a writer needs, for each form that it can take. */
export function writerUsage(): string {
  return [...new Set(CONNECTORS.map(({ usage }) => usage))].join(', or ');
}

// Its keys are gathered at each use, so a connector may be added after this module has loaded.
const writer: Spec<WriterSection> = {
  ...described(`Either ${writerUsage()}.`, object({})),
  get properties() {
    return unionOf(CONNECTORS.map(({ keys }) => keys));
  },
};

const strategy = object(
  {
    type: keyOf(STRATEGIES),
    ...keysOf(SteppedOptions),
    ...keysOf(ChangeStreamOptions),
    onHistoryLost: oneOf('error', 'snapshot', 'resync'),
    start: described<Position>(`${POSITION.description} For changeStream, snapshot or now.`),
  },
  'type',
);

const store = described(
  'One of path, for files, collection, for MongoDB, and table, for PostgreSQL.',
  object({ path: text, collection: text, table: text, connection }),
);

const duration = described('A number and a unit, such as 30s, 5m, 2h or 1d, or a duration such as PT2H.', text);
const policy = {
  onSchemaChange: described('With evolve, new fields and wider numbers change the copy.', oneOf('rescue', 'evolve')),
  every: duration,
  verify: described(
    'Compares the copy on a schedule, under --follow.',
    object({ every: duration, repair: boolean }, 'every'),
  ),
};

export type FieldsSection = Readonly<Record<string, 'drop' | 'hash' | { readonly rename: string }>>;

const fields = described<FieldsSection>(
  'For each path, such as customer.email or **.password: drop, hash or { rename: <name> }.',
  { type: 'object' },
);
const hashKey = described(
  'The secret that fields are hashed with, of 16 characters or more. Give it as ${HASH_KEY}.',
  text,
);

const stream = object({ name: text, reader, fields, writer, strategy, ...policy }, 'reader', 'writer');

const defaults = described(
  'Settings for each stream that does not have its own.',
  object({ reader: object(sharedReader), fields, writer, strategy, ...policy }),
);

const wholeDatabase = described(
  'Makes a run look for collections that have no stream, apart from those under except.',
  object({
    except: list(text),
    onNewCollection: described('With add, each gets a stream. The default is warn.', oneOf('warn', 'add')),
    folder: described("Where new streams of files go. By default, beside the other streams' folders.", text),
    name: described('Keeps apart the added streams of jobs that share a store and differ only in their hosts.', text),
  }),
);

export const jobSchema = object(
  { $schema: text, connection, store, hashKey, defaults, wholeDatabase, streams: list(stream) },
  'streams',
);

export type JobSection = ValueOf<typeof jobSchema>;
export type StoreSection = ValueOf<typeof store>;
export type StreamSection = ValueOf<typeof stream>;
export type ReaderSection = ValueOf<typeof reader>;
export type { ConnectionSection, WriterSection } from '../src/databases/connector.js';
