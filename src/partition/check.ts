import { adopt, bsonClassOf } from '../bson/adopt.js';
import { Mismatch } from '../bson/mismatch.js';
import { checkPath } from '../mongodb/paths.js';
import type { Source } from '../mongodb/source.js';
import { ConfigError } from '../support/errors.js';
import { isPlainObject } from '../support/objects.js';
import { show } from '../support/text.js';
import { partitionsAt, type KeyPattern, type Partition } from './partitioner.js';
import { bracketOf } from './ranges.js';

const PAIRS_PER_QUERY = 1000;

/** Only the server knows how its collation and its types sort. */
async function compareAll(source: Source, pairs: readonly (readonly [unknown, unknown])[]): Promise<number[]> {
  const signs: number[] = [];
  for (let i = 0; i < pairs.length; i += PAIRS_PER_QUERY) {
    const part = pairs.slice(i, i + PAIRS_PER_QUERY);
    const comparisons = part.map(([a, b]) => ({ $cmp: [{ $literal: a }, { $literal: b }] }));
    const answer = await source.firstDocument({ filter: {}, stages: [{ $project: { signs: comparisons } }] });
    // A collection that has been emptied gives no answer, and needs no cuts.
    signs.push(...((answer?.signs as unknown[] | undefined)?.map(Number) ?? part.map(() => 0)));
  }
  return signs;
}

function refusal(fault: string): ConfigError {
  return new ConfigError(
    `The partitioner's ${fault}. Give ascending { lower, upper } ranges that each start where the one before ends, the first with no lower and the last with no upper.`,
    { reason: 'invalidPartitions' },
  );
}

function ownPartitions(given: unknown): Partition[] {
  if (!Array.isArray(given) || given.length === 0 || !given.every(isPlainObject))
    throw refusal(`result ${show(given)} is no list of partitions`);
  const stranger = given.flatMap(Object.keys).find((name) => !['lower', 'upper', 'key'].includes(name));
  if (stranger !== undefined) throw refusal(`partitions have the unknown key ${show(stranger)}`);
  try {
    return adopt(given, true) as Partition[];
  } catch (error) {
    throw error instanceof Mismatch ? refusal(`partitions have ${error.found} at ${error.path}`) : error;
  }
}

function checkKey(partitions: readonly Partition[]): KeyPattern | undefined {
  const [{ key }] = partitions;
  if (partitions.some((partition) => JSON.stringify(partition.key) !== JSON.stringify(key)))
    throw refusal('partitions differ in their key');
  if (!key) return undefined;
  const fields = Object.keys(key);
  for (const field of fields) checkPath(field, "The partitioner's key");
  const fits = (bound: unknown): boolean =>
    bound === undefined || (Array.isArray(bound) && bound.length === fields.length);
  if (!partitions.every(({ lower, upper }) => fits(lower) && fits(upper)))
    throw refusal(`bounds are not lists with a value for each field of ${show(key)}`);
  return key;
}

/** Refuses partitions that would lose or repeat documents, and joins those that are empty or have an unfit bound. */
export async function checkPartitions(source: Source, given: unknown): Promise<Partition[]> {
  const partitions = ownPartitions(given);
  const key = checkKey(partitions);
  const last = partitions.length - 1;
  const isOpen = (end: unknown, extreme: string): boolean => end === undefined || bsonClassOf(end) === extreme;
  if (!isOpen(partitions[0].lower, 'MinKey') || !isOpen(partitions[last].upper, 'MaxKey'))
    throw refusal('first or last partition is closed, which leaves out the documents beyond it');
  if (partitions.some(({ lower, upper }, i) => (i > 0 && lower === undefined) || (i < last && upper === undefined)))
    throw refusal('partitions overlap, since an inner one has an open end');

  // For each partition after the first: how it joins the one before, and how its lower end compares with that one's.
  const later = partitions.slice(1);
  const pairs = later.flatMap(({ lower }, i) => [
    [partitions[i].upper, lower] as const,
    [i === 0 ? lower : partitions[i].lower, lower] as const,
  ]);
  const signs = await compareAll(source, pairs);
  const cuts = later.flatMap(({ lower }, i) => {
    const [join, rise] = signs.slice(2 * i, 2 * i + 2);
    if (rise > 0) throw refusal(`bounds are out of order: ${show(lower)} comes after ${show(partitions[i].lower)}`);
    if (join !== 0)
      throw refusal(
        `partitions ${join > 0 ? 'overlap' : 'leave a gap'}: one ends at ${show(partitions[i].upper)} and the next starts at ${show(lower)}`,
      );
    return (i === 0 || rise < 0) && (key || bracketOf(lower)) ? [lower] : [];
  });
  return partitionsAt(cuts, cuts.length > 0 ? key : undefined);
}
