import type { BatchDecoder } from '../batch/batch-decoder.js';
import type { Source } from '../mongodb/source.js';
import { spelling } from '../schema/spelling.js';
import { plural, printable } from '../support/text.js';
import type { Audience } from '../support/wording.js';

/** What each run has warned of. The windows of a run share their source. */
const warned = new WeakMap<Source, Set<string>>();
/** Keys that are data would otherwise bring a warning with every window. */
const MAX_SUBJECTS = 100;

/** Whether the run has yet to warn of one of these subjects. It records them as warned of. */
export function isFirstWarning(source: Source, subjects: readonly string[]): boolean {
  const known = warned.get(source) ?? new Set<string>();
  const { size } = known;
  if (size >= MAX_SUBJECTS) return false;
  for (const subject of subjects) known.add(subject);
  warned.set(source, known);
  return known.size > size;
}

/** Warns of the documents that have outgrown the schema. A later window warns again only of a new path. */
export function warnOfOutgrown(source: Source, { unknown, rescued }: BatchDecoder<unknown>, evolves: boolean): void {
  const found = rescued.documents > 0 ? rescued : unknown;
  const paths = found.paths();
  const subjects = paths.map((path) => `path ${path}`);
  if (!isFirstWarning(source, subjects)) return;
  const { collection, connection } = source;
  const documents = `${printable(collection)}: ${plural(found.documents, 'document')}`;
  const advice = evolves
    ? 'The stream evolves, but cannot take a value that conflicts with its type, or a change that the target refuses.'
    : 'Extend the schema to get these values as columns.';
  const message = (audience: Audience): string =>
    found === rescued
      ? `${documents} did not fit the schema at ${found}. Each is kept whole in the rescued field${audience.isJob ? '' : '; df.stats.rescued counts them'}. ${advice}`
      : `${documents} had fields outside the schema, which were left out: ${found}. Add them or ${spelling(audience, 'rescued')} to the schema, or set unknownFields to "ignore".`;
  const facts = { collection, documents: found.documents, paths };
  connection.logger.warn(message, found === rescued ? 'rescuedRows' : 'unknownFields', facts);
}
