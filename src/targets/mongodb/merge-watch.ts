import { idOf } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import type { Schema } from '../../schema/schema.js';
import { printable, show } from '../../support/text.js';
import type { Write } from '../destination.js';
import { mayHoldText } from '../id-types.js';
import { idKeyOf, otherSpellings } from './id-keys.js';
import { isById, type Matching } from './statements.js';
import type { RowPlan } from './write-run.js';

/** Looks for rows that differ in the source and become one document: by a repeated id, or by the target's collation. */
export function watchMerges(
  target: string,
  { schema, repeats, log }: Write,
  matching: Matching,
  mayFold: boolean,
): RowPlan['afterRequest'] {
  const { idFields } = matching;
  const remedy = remedyFor(matching, schema);
  const byCollation = mayFold && mayHoldText(schema, idFields);
  let mergedId: string | undefined;
  return async (request, hasMatched, collection) => {
    const { input, starts } = request;
    if (repeats) {
      if (hasMatched) repeats.noteMatched(remedy);
      for (const start of starts) {
        const key = idKeyOf(input, start, idFields);
        if (key !== undefined) repeats.note(key, () => showId(input, start, idFields));
      }
    }
    if (!byCollation || !hasMatched || mergedId) return;
    const { value: found } = await otherSpellings(collection, request, idFields).next();
    // An overlapping request may have found one meanwhile.
    if (!found || mergedId) return;
    mergedId = showId(found.stored.input, found.stored.start, idFields);
    log.warn(
      `${printable(target)}: its collation holds ids equal that differ in the source, so several rows went into ${printable(idFields.join(' and '))} ${mergedId}. ${remedy}`,
      'rowsMerged',
      { target, idFields },
    );
  };
}

function remedyFor(matching: Matching, { rescuedColumn }: Schema): string {
  if (!isById(matching))
    return 'Name fields in idFieldList that keep the rows apart, or write with operationType "insert".';
  const unset =
    rescuedColumn < 0
      ? ''
      : " A rescued original would bring it back, so also end the pipeline with { $unset: '_id' }.";
  return `Name the fields that identify a row in idFieldList, or write with operationType "insert", and leave _id out of the rows.${unset}`;
}

function showId(input: BsonInput, start: number, idFields: readonly string[]): string {
  return idFields.map((path) => show(idOf(input, start, path))).join(' and ');
}
