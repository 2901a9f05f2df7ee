import { stageName } from '../mongodb/stages.js';
import { ConfigError } from '../support/errors.js';
import { isPlainObject, type Fields } from '../support/objects.js';
import { quote, show } from '../support/text.js';
import { ownQuery } from './where.js';

/** A stage, a list of stages, or either as Extended JSON text. */
export type Pipeline = object | readonly object[] | string;

const REFUSED = new Map([
  ['$out', 'writes. Remove it, and give the frame to a DBWriter'],
  ['$merge', 'writes. Remove it, and give the frame to a DBWriter'],
  ['$changeStream', 'never ends. Remove it, and follow a field with hwm'],
]);
/** They leave documents out, and the mark would pass those for good. */
const REFUSED_WITH_MARK = ['$limit', '$skip', '$sample', '$sampleRate', '$vectorSearch'];

export function parsePipeline(given: unknown, subject: string, hasMark: boolean): Fields[] {
  const stages = given === undefined ? [] : [ownQuery(given, subject)].flat();
  for (const stage of stages) checkStage(stage, subject, hasMark);
  return stages as Fields[];
}

function checkStage(stage: unknown, subject: string, hasMark: boolean): void {
  if (!isPlainObject(stage) || Object.keys(stage).length !== 1 || !stageName(stage).startsWith('$')) {
    throw new ConfigError(
      `${subject} has ${show(stage)} where a stage belongs. Give each stage an object with one key, such as { $match: { … } }.`,
    );
  }
  const name = isPlainObject(stage.$match) && '$sampleRate' in stage.$match ? '$sampleRate' : stageName(stage);
  if (REFUSED.has(name)) throw new ConfigError(`${subject} has ${name}, which ${REFUSED.get(name)}.`);
  if (hasMark && REFUSED_WITH_MARK.includes(name)) {
    throw new ConfigError(
      `${subject} has ${quote(name)}, which would leave out documents that the mark then passes. Remove it; a batch strategy reads in pieces.`,
    );
  }
  if (isPlainObject(stage.$facet))
    for (const inner of Object.values(stage.$facet).flat()) checkStage(inner, subject, hasMark);
}
