import { describeBson, MISSING } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import { idOf, spanAt } from '../bson/documents.js';
import { allOf } from '../mongodb/query.js';
import { HWMError } from '../support/errors.js';
import { plural, printable, quote, show } from '../support/text.js';
import type { MarkField } from './field.js';
import type { MarkOptions } from './options.js';

/** One document that the mark cannot place, in words, or undefined if there is none. */
export async function findStray(field: MarkField): Promise<string | undefined> {
  const { source, where, path } = field.query;
  // Never hinted: a sparse or partial index would hide the very documents that are looked for.
  const found = await source.first({ filter: allOf(where, field.strays()), projection: field.projection });
  if (!found) return undefined;
  const { input } = found;
  const [start] = found.starts;
  const spans = field.steps.map((_, i) => spanAt(input, start, field.steps.slice(0, i + 1)));
  const span = spans.find((step) => step?.tag === Tag.Array) ?? spans.at(-1);
  return `document _id ${show(idOf(input, start))} has ${span ? describeBson(input, span) : MISSING} at ${printable(path)}`;
}

export interface StrayHandling {
  readonly deliver: boolean;
  readonly leftOut: number;
}

/** Applies `onStray`, given that `stray` was found. */
export async function applyOnStray(
  field: MarkField,
  { name, onStray }: MarkOptions,
  stray: string,
  isFirstRun: boolean,
): Promise<StrayHandling> {
  const { source, where, path } = field.query;
  const facts = { collection: source.collection, mark: name, path };
  const collection = printable(source.collection);
  if (onStray === 'error') {
    throw new HWMError(
      `${collection}: ${stray}, so the mark ${quote(name)} cannot place it. Fix such documents, exclude them with where, ` +
        `or set hwm.onStray to "firstRun" (deliver them while no mark is stored), "always" (once a run) or "skip".`,
      { reason: 'strayFound', facts },
    );
  }
  if (onStray === 'always' || (onStray === 'firstRun' && isFirstRun)) return { deliver: true, leftOut: 0 };
  const leftOut = await source.count({ filter: allOf(where, field.strays()) });
  const message = `${collection}: left out ${plural(leftOut, 'stray document')} that the mark ${quote(name)} cannot place; ${stray}. Fix them, or set hwm.onStray to "always".`;
  source.connection.logger.warn(message, 'straysSkipped', { ...facts, documents: leftOut });
  return { deliver: false, leftOut };
}
