import type { BatchDecoder } from '../batch/batch-decoder.js';
import type { Source } from '../mongodb/source.js';
import { plural, printable } from '../support/text.js';

/** What each run has warned of. The windows of a run share their source. */
const told = new WeakMap<Source, Set<string>>();
/** Keys that are data would otherwise bring a warning with every window. */
const MAX_TOLD = 100;

/** Whether the run has yet to warn of one of these subjects. Asking counts as warning. */
export function isNews(source: Source, subjects: readonly string[]): boolean {
  const known = told.get(source) ?? new Set<string>();
  const { size } = known;
  if (size >= MAX_TOLD) return false;
  for (const subject of subjects) known.add(subject);
  told.set(source, known);
  return known.size > size;
}

/** Warns of the documents that have outgrown the schema. A later window warns again only of a new path. */
export function warnOfOutgrown(source: Source, { unknown, rescued }: BatchDecoder<unknown>): void {
  const found = rescued.documents > 0 ? rescued : unknown;
  if (
    !isNews(
      source,
      found.paths().map((path) => `path ${path}`),
    )
  )
    return;
  const documents = plural(found.documents, 'document');
  const message =
    found === rescued
      ? `${documents} did not fit the schema at ${found}. Each is kept whole in the rescued field; df.stats.rescued counts them. Extend the schema to get these values as columns.`
      : `${documents} had fields outside the schema, which were left out: ${found}. Add them or t.rescued() to the schema, or set unknownFields to "ignore".`;
  source.connection.logger.warn(`${printable(source.collection)}: ${message}`);
}
