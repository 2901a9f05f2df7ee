import type { DocumentRef } from '../../../bson/documents.js';
import type { BsonInput } from '../../../bson/input.js';
import { pathOf } from '../../../bson/mismatch.js';
import { Tag } from '../../../bson/tags.js';
import type { Span } from '../../../bson/values.js';
import type { DataType } from '../../../schema/data-type.js';
import type { Schema } from '../../../schema/schema.js';
import type { StoredField } from '../../lake/stored-schema.js';

/** A row that differs everywhere is reported by its first paths. */
const MAX_PATHS = 20;

type Steps = readonly (string | number)[];

/** Where two stored rows differ, by the names of the source's fields. */
export function differingPaths(row: DocumentRef, held: DocumentRef, schema: Schema): string[] {
  const paths: string[] = [];
  const byName = (input: BsonInput, at: number): Map<string, Span> =>
    new Map(input.elements(at).map((element) => [input.name(element), element]));

  const compareParts = (ownAt: number, heldAt: number, { shape }: DataType, steps: Steps): void => {
    const own = byName(row.input, ownAt);
    const theirs = byName(held.input, heldAt);
    if (shape.kind === 'struct') {
      for (const { name, field = name, type } of shape.fields as readonly StoredField[])
        compare(own.get(name), theirs.get(name), type, [...steps, field]);
    } else if ('element' in shape) {
      for (const name of new Set([...own.keys(), ...theirs.keys()]))
        compare(own.get(name), theirs.get(name), shape.element, [...steps, shape.kind === 'map' ? name : Number(name)]);
    }
  };

  const compare = (own: Span | undefined, theirs: Span | undefined, type: DataType, steps: Steps): void => {
    if (paths.length === MAX_PATHS) return;
    const before = paths.length;
    if (own && own.tag === theirs?.tag) {
      if (row.input.bytes.compare(held.input.bytes, theirs.at, theirs.end, own.at, own.end) === 0) return;
      if (own.tag === Tag.Document || own.tag === Tag.Array) compareParts(own.at, theirs.at, type, steps);
    }
    if (paths.length === before) paths.push(pathOf(steps));
  };

  compareParts(row.start, held.start, schema, []);
  return paths;
}
