import { hash } from 'node:crypto';
import type { Claim } from '../block/scope.js';
import { Tag } from '../bson/tags.js';
import type { ChangeRequest } from '../changes/request.js';
import type { ChangeWindow } from '../changes/window.js';
import { isMarkName } from '../hwm/options.js';
import { between, excluding, including } from '../hwm/window.js';
import { lookUps } from '../mongodb/clustered.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { keepsId, stageName, takesHint } from '../mongodb/stages.js';
import { COLLECTION_ORDER } from '../mongodb/steadiness.js';
import type { DataType } from '../schema/data-type.js';
import type { Schema } from '../schema/schema.js';
import { spelling } from '../schema/spelling.js';
import { ConfigError } from '../support/errors.js';
import { isPlainObject } from '../support/objects.js';
import { badOption, inOption, is, isObject, Mandatory, Optional, parseOptions } from '../support/options.js';
import { printable } from '../support/text.js';
import { worded, type Wording } from '../support/wording.js';
import type { ReadOptionRules } from './options.js';
import type { Scan } from './scan-types.js';
import { refuseSecondaries } from './steady.js';
import { hashQuery } from './where.js';

/** The `hwm` of a reader under `ChangeStreamStrategy`. */
export class ChangeMarkOptions {
  /** What the mark is stored under. Each reader needs its own. */
  @Mandatory(isMarkName)
  name!: string;

  @Optional(is.anyText)
  description?: string;
}

const FIELD_OPTIONS = ['grace', 'onStray', 'start', 'offset'];
/** Operators that need an index of their own. */
const SEARCHES = ['$text', '$near', '$nearSphere'];
const JOINS = ['$lookup', '$graphLookup'];

export function followsChanges(hwm: unknown): boolean {
  return isObject(hwm) && hwm.expression === undefined;
}

function coerces(type: DataType): boolean {
  const { shape } = type;
  if (shape.kind === 'struct') return shape.fields.some((field) => coerces(field.type));
  return 'element' in shape ? coerces(shape.element) : type.coerces;
}

/** A reader's mark in the change stream, from its `hwm`. Throws for a reader whose rows a delete could not find. */
export function parseChangeMark(hwm: unknown, schema: Schema, query: Query): Omit<ChangeRequest, 'source'> {
  const remedy = 'It belongs to a mark on a field, and expression is missing. Name the field, or leave this out.';
  const refused = Object.fromEntries(FIELD_OPTIONS.map((option) => [option, remedy]));
  const { name, description } = inOption('hwm', () =>
    parseOptions(ChangeMarkOptions, hwm, 'DBReader hwm', { refused, alsoKnown: ['expression', ...FIELD_OPTIONS] }),
  );
  const rule = 'an hwm without expression follows the change stream, which finds rows by _id';
  const refusal = (option: string, fault: Wording): ConfigError =>
    badOption('DBReader', option, (audience) => `${rule}, but ${worded(fault, audience)}.`);
  const id = schema.fields.find((field) => field.name === '_id')?.type;
  if (!id) throw refusal('dfSchema', 'the schema has no _id. Add it');
  if (coerces(id))
    throw refusal(
      'dfSchema',
      (audience) =>
        `the schema coerces _id, which can make one id of two. ${spelling(audience, 'noCoercion')}, or declare it as ${spelling(audience, 'any')}`,
    );
  const changing = query.stages?.find((stage) => !keepsId(stage) && stageName(stage) !== '$sort');
  if (changing) {
    throw refusal(
      'pipeline',
      `the pipeline's ${printable(stageName(changing))} can drop, change or repeat it. Use stages that keep one row for each _id, and do the rest in the target`,
    );
  }
  return {
    kind: 'changes',
    name,
    description,
    filter: query.filter,
    schemaHash: hash('sha256', JSON.stringify(schema)).slice(0, 16),
    queryHash: hashQuery(query.filter, query.stages ?? []),
  };
}

/** The first of these words that a query has as a key or at the start of a text, at any depth. */
function wordIn(part: unknown, words: readonly string[]): string | undefined {
  if (typeof part === 'string') return words.find((word) => word.startsWith('$$') && part.startsWith(word));
  const entries =
    part instanceof Map ? [...part] : isPlainObject(part) || Array.isArray(part) ? Object.entries(part) : [];
  for (const [key, value] of entries) {
    const word = words.includes(key) ? key : wordIn(value, words);
    if (word) return word;
  }
  return undefined;
}

/** A row is read again only when its own document changes. */
export function warnIfRowsDrift({ collection, connection }: Source, { filter, stages }: Query): void {
  const word = wordIn([filter, stages], [...JOINS, '$$NOW', '$$CLUSTER_TIME', '$rand']);
  if (!word) return;
  const cause = JOINS.includes(word) ? 'another collection changes' : 'time passes';
  const message = `${printable(collection)}: a row is read again only when its own document changes, so what ${word} gives goes stale in the copy as ${cause}. Do that part in the target.`;
  connection.logger.warn(message, 'staleRows', { collection, operator: word });
}

/** `t.string()` reads an ObjectId as its hex, which may be the id of another document. */
export async function refuseAmbiguousIds({ facts: { source, ids } }: ChangeWindow, schema: Schema): Promise<void> {
  const id = schema.fields.find((field) => field.name === '_id')!.type;
  if (id.shape.kind !== 'string' || id.isExact) return;
  const changed = new Set(Array.from(ids, (key) => key.charCodeAt(0)));
  const has = async (tag: number): Promise<boolean> =>
    changed.has(tag) ||
    (await source.first({ filter: { _id: { $type: tag } }, projection: { _id: 1 }, hint: { _id: 1 } })) !== undefined;
  if (!(await has(Tag.ObjectId)) || !(await has(Tag.String))) return;
  throw new ConfigError(
    (audience) =>
      `${printable(source.collection)} has both strings and ObjectIds as _id, and ${spelling(audience, 'string')} reads an ObjectId as its hex, so two documents could share a row. Declare _id as ${spelling(audience, 'any')}, and copy into a new target after ${audience.isJob ? '"tidemark hwm reset"' : 'store.reset()'}.`,
    { reason: 'ambiguousIds', facts: { collection: source.collection } },
  );
}

/** The hint for a read of some ids. */
export function hintForIds({ filter, stages }: Query): Query['hint'] {
  return takesHint(stages) && !wordIn(filter, SEARCHES) ? { _id: 1 } : undefined;
}

/** Whether a reader's first copy must go by ranges of `_id`, whatever its server can do. */
export function needsRanges({ filter, hint, stages }: Query, options: ReadOptionRules): boolean {
  return options.asksForPartitions || Boolean(hint ?? stages ?? wordIn(filter, [...SEARCHES, '$where']));
}

/** The scan of the window that a block has assigned. */
export function changeScan(own: Query, changes: ChangeWindow, claim: Omit<Claim, 'assignment'>): Scan {
  const { source, times, confirm, scan, isIndexed } = changes.facts;
  // The reader's own hint would scan its index for each window, and a sparse one would turn rows into deletes.
  const hint = scan ? COLLECTION_ORDER : isIndexed ? undefined : hintForIds(own);
  return {
    source,
    query: changes.isEmpty ? undefined : { ...own, hint, isUrgent: times !== undefined },
    window: times ? between(excluding(times.after), including(times.upTo)) : {},
    straysLeftOut: 0,
    claim,
    changes,
    beforeBatch: confirm,
  };
}

/**
 * The query of each piece. These need no stable order: a write that hides a document from the cursor also makes a new
 * event. A chunk migration makes no event, so reads from the secondaries of shards need a snapshot. So does a read
 * through the filter's index, where a write could make a document come twice.
 */
export async function changeQueries(scan: Scan, query: Query): Promise<Query[]> {
  const mayMissChunks = await scan.source.readsSecondariesOfShards();
  const needsSnapshot = (mayMissChunks || scan.changes!.facts.isIndexed) && !(await scan.source.isOneSnapshot());
  const otherwise = (): Query['hint'] => (mayMissChunks ? refuseSecondaries(scan) : hintForIds(query));
  const snapshot = needsSnapshot ? { otherwise } : undefined;
  const queries = scan.changes!.filters().map((piece) => ({ ...query, filter: allOf(query.filter, piece), snapshot }));
  if (scan.changes!.facts.ids.size === 0 || !query.hint) return queries;
  return (await Promise.all(queries.map((piece) => lookUps(scan.source, piece)))).flat();
}
