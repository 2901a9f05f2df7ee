import { stageName } from '../mongodb/stages.js';
import { isPlainObject, type Fields } from '../support/objects.js';
import { inOption } from '../support/options.js';
import { quote, show } from '../support/text.js';
import type { Wording } from '../support/wording.js';
import { badQuery, ownQuery } from './where.js';

/** A stage, a list of stages, or either as Extended JSON text. */
export type Pipeline = object | readonly object[] | string;

const writes =
  (name: string): Wording =>
  ({ isJob }) =>
    `has ${name}, which writes. Remove it, and ${isJob ? "name the target in the stream's writer" : 'give the frame to a DBWriter'}.`;
const REFUSED = new Map<string, Wording>([
  ['$out', writes('$out')],
  ['$merge', writes('$merge')],
  ['$changeStream', 'has $changeStream, which never ends. Remove it, and follow a field with hwm.'],
]);
/** They leave documents out, and the mark would pass those for good. */
const REFUSED_WITH_MARK = ['$limit', '$skip', '$sample', '$sampleRate', '$vectorSearch'];

export function parsePipeline(given: unknown, subject: Wording, hasMark: boolean): Fields[] {
  const stages = given === undefined ? [] : [ownQuery(given, subject)].flat();
  for (const [index, stage] of stages.entries()) {
    if (stages.length > 1) inOption(String(index), () => checkStage(stage, subject, hasMark));
    else checkStage(stage, subject, hasMark);
  }
  return stages as Fields[];
}

function checkStage(stage: unknown, subject: Wording, hasMark: boolean): void {
  if (!isPlainObject(stage) || Object.keys(stage).length !== 1 || !stageName(stage).startsWith('$')) {
    throw badQuery(
      subject,
      `has ${show(stage)} where a stage belongs. Give each stage an object with one key, such as { $match: { … } }.`,
    );
  }
  const name = isPlainObject(stage.$match) && '$sampleRate' in stage.$match ? '$sampleRate' : stageName(stage);
  if (REFUSED.has(name)) throw badQuery(subject, REFUSED.get(name)!);
  if (hasMark && REFUSED_WITH_MARK.includes(name)) {
    throw badQuery(
      subject,
      `has ${quote(name)}, which would leave out documents that the mark then passes. Remove it; a batch strategy reads in pieces.`,
    );
  }
  if (isPlainObject(stage.$facet))
    for (const inner of Object.values(stage.$facet).flat()) checkStage(inner, subject, hasMark);
}
