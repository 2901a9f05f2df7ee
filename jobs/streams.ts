import { hash } from 'node:crypto';
import type { HWMStore } from '../hwm-store/store.js';
import { readingOf } from '../src/reader/db-reader.js';
import type { Schema } from '../src/schema/schema.js';
import { quote } from '../src/support/text.js';
import { targetOf } from '../src/targets/target.js';
import type { Hooks, JobContext } from './context.js';
import { hwmKindOf } from './defaults.js';
import { checkWriterSuits, connectorOf, placeOf, writerOf } from './destinations.js';
import { transformOf, type UnknownPaths } from './fields.js';
import type { StreamSection } from './job-schema.js';
import { policyOf } from './policy.js';
import { readerOf, schemaOf } from './readers.js';
import { RivalStreams } from './rival-streams.js';
import { STRATEGIES } from './strategies.js';
import { Stream } from './stream.js';
import { addsCollections } from './whole-database.js';

/** For each kind of `hwm`: the strategy that it gets by default, and the reader that has it. */
const HWM_KINDS = {
  none: { type: 'snapshot', reader: 'without hwm' },
  field: { type: 'incremental', reader: 'with hwm and its expression' },
  changes: { type: 'changeStream', reader: 'with hwm, but without its expression' },
} as const;

/** Makes each of the library's objects once, which checks every value before anything is read. */
export async function streamsOf(
  context: JobContext,
  store: HWMStore,
  sections: readonly StreamSection[],
  unknownPaths?: UnknownPaths,
): Promise<Stream[]> {
  const { root, places } = context.file;
  if (sections.length === 0 && !addsCollections(root))
    throw places.refusal(root, 'streams', 'streams is empty. List a reader and a writer for each.');
  const streams = new Map<string, Stream>();
  const marks = new Set<string>();
  const rivals = new RivalStreams(context);
  const schemas = new Map<Stream, Schema>();
  for (const section of sections) {
    const schema = await schemaOf(section.reader, context.file);
    const stream = streamOf(section, schema, context, store);
    schemas.set(stream, schema);
    unknownPaths?.check(section.fields, new Map([[stream, schema]]));
    checkWriterSuits(section.writer, stream.kind === 'changes', places);
    const { name, mark } = stream;
    const { reader } = section;
    const { hwm } = reader;
    if (streams.has(name)) {
      const fault = `two streams have the name ${quote(name)}. Give each its own name.`;
      const named = section.name === undefined ? hwm : section;
      throw named ? places.refusal<{ name?: string }>(named, 'name', fault) : places.refusal(reader, 'source', fault);
    }
    if (mark !== undefined && marks.has(mark))
      throw places.refusal(hwm!, 'name', `two streams have the mark ${quote(mark)}. Give each its own hwm.name.`);
    if (stream.kind === 'changes') rivals.add(stream, section);
    streams.set(name, stream);
    if (mark !== undefined) marks.add(mark);
  }
  unknownPaths?.check(root.defaults?.fields, schemas);
  return [...streams.values()];
}

function streamOf(section: StreamSection, schema: Schema, context: JobContext, store: HWMStore): Stream {
  const { places } = context.file;
  const { reader, writer } = section;
  const { hwm } = reader;
  const kind = hwmKindOf(reader);
  const { strategy = { type: HWM_KINDS[kind].type } } = section;
  const { type, ...settings } = strategy;
  const { hwm: needed, savesMark, make } = STRATEGIES[type];
  if (needed !== kind) {
    const fault = `the strategy ${type} needs a reader ${HWM_KINDS[needed].reader}. Change one of them.`;
    throw places.refusal(strategy, 'type', fault);
  }
  const transform = transformOf(section, schema, context.file);
  const mark = savesMark ? hwm?.name : undefined;
  const policy = policyOf(section, kind === 'changes' ? kind : mark ? 'field' : 'snapshot', schema, context);
  const parts = {
    name: section.name ?? hwm?.name ?? reader.source,
    mark,
    policy,
    transform,
    store,
    strategy: places.check(strategy, () => make(settings, store)),
    reader: (hooks: Hooks) => readerOf(reader, schema, context, hooks),
    writer: (hooks: Hooks) => writerOf(writer, context, hooks, policy.everyMs !== undefined),
  };
  const { connection, collection } = readingOf(parts.reader({}));
  const target = targetOf(parts.writer({}))!;
  // Jobs share the default store, and a stream without a mark has no name that is meant to be unique there.
  const route = hash('sha256', JSON.stringify([connection.database, collection, target.name])).slice(0, 8);
  const { init: limits = {}, capabilities } = connectorOf(writer, context);
  // A stream learns from masked documents.
  const declared = transform?.mask?.schemaOf(schema) ?? schema;
  const evolution = {
    declared,
    mask: transform?.mask,
    limits,
    widens: target.widens,
    storesDocuments: capabilities.storesDocuments,
  };
  return new Stream({
    ...parts,
    evolution: policy.evolves ? evolution : undefined,
    refusesWorkers: capabilities.refusesWorkers,
    destination: placeOf(writer, context).server,
    recordName: `${parts.name.slice(0, 100)}-${route}`,
  });
}
