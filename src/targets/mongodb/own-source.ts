import { idOf, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { Tag } from '../../bson/tags.js';
import type { Source } from '../../mongodb/source.js';
import { stageName } from '../../mongodb/stages.js';
import { ConfigError } from '../../support/errors.js';
import { printable, show } from '../../support/text.js';
import { idKeyOf, storedDocuments } from './id-keys.js';
import type { WriteSettings } from './options.js';
import type { Origin } from '../origin.js';
import { checkedFirst } from './spool.js';
import type { Matching } from './statements.js';

/** Stages that say, as `select` does, which fields are to stay. */
const CHOOSE_FIELDS = ['$project', '$replaceRoot', '$replaceWith', '$group', '$bucket', '$bucketAuto', '$redact'];

/** Whether the user has chosen the frame's fields, and so means the others to go. */
export function choosesFields({ steps, query }: Origin): boolean {
  return (
    steps.some((step) => step === 'select' || step === 'map') ||
    (query?.stages ?? []).some((stage) => CHOOSE_FIELDS.includes(stageName(stage)))
  );
}

/** The paths that a pipeline sets or removes by name. */
function namedPaths({ query }: Origin): string[] {
  return (query?.stages ?? []).flatMap(({ $set, $addFields, $unset }) =>
    $unset ? ([$unset].flat() as string[]) : Object.keys($set ?? $addFields ?? {}),
  );
}

interface Place {
  readonly input: BsonInput;
  readonly start: number;
}

/** The paths in a stored document that a row lacks, without the positions in arrays. */
function* lostPaths(stored: Place, row: Place, skipsNulls: boolean, prefix = '', isArray = false): Generator<string> {
  const kept = new Map(row.input.elements(row.start).map((field) => [row.input.name(field), field]));
  const fields = stored.input.elements(stored.start).filter(({ tag }) => !skipsNulls || tag !== Tag.Null);
  for (const [index, field] of fields.entries()) {
    const name = isArray ? String(index) : stored.input.name(field);
    const path = isArray ? prefix : prefix ? `${prefix}.${name}` : name;
    const twin = kept.get(name);
    if (!twin) yield path;
    else if (twin.tag === field.tag && (field.tag === Tag.Document || field.tag === Tag.Array)) {
      const [from, to] = [
        { input: stored.input, start: field.at },
        { input: row.input, start: twin.at },
      ];
      yield* lostPaths(from, to, skipsNulls, path, field.tag === Tag.Array);
    }
  }
}

/** For a frame that is written onto its own source. Throws before the first request if a document would lose a field. */
export function keepingFields(
  requests: AsyncIterable<RawDocuments>,
  origin: Origin,
  target: Source,
  { idFields, operation }: Matching,
  { ignoreNullValues }: WriteSettings,
): AsyncGenerator<RawDocuments> {
  const meant = ['_id', ...namedPaths(origin)];
  const isMeant = (path: string): boolean => meant.some((named) => `${path}.`.startsWith(`${named}.`));
  return checkedFirst(requests, target.collection, async (request) => {
    const { input, starts } = request;
    const rows = new Map(starts.map((start) => [idKeyOf(input, start, idFields), start]));
    for await (const stored of storedDocuments(target, request, idFields)) {
      const start = rows.get(stored.key);
      if (start === undefined) continue;
      // An update leaves alone the top-level fields that the row lacks.
      const isTouched = (path: string): boolean => operation === 'replace' || !!input.field(start, path.split('.')[0]);
      const lost = [...new Set(lostPaths(stored, { input, start }, ignoreNullValues))].filter(
        (path) => !isMeant(path) && isTouched(path),
      );
      if (lost.length === 0) continue;
      const remedy = operation === 'replace' ? 'write with operationType "update", ' : '';
      throw new ConfigError(
        `${printable(target.collection)} is the frame's own source, and the write would remove fields that the schema lacks: the document with _id ${show(idOf(stored.input, stored.start))} would lose ${lost.slice(0, 5).map(show).join(', ')}. Nothing was written. Check the writer's connection and target. To write there, ${remedy}add the fields or t.rescued() to the schema, or choose the fields that stay with select().`,
      );
    }
  });
}
