import { serverCodeOf } from '../mongodb/driver-errors.js';
import type { Source } from '../mongodb/source.js';
import { MIB } from '../support/limits.js';
import { printable } from '../support/text.js';
import type { Statistics } from './statistics.js';

const SAMPLE = 100;

/** Whether most of the newest ids lie among the oldest. */
async function hasRandomIds(source: Source): Promise<boolean> {
  const end = ($natural: 1 | -1, stage: Record<string, unknown>) => ({
    filter: {},
    hint: { $natural },
    stages: [{ $limit: SAMPLE }, stage],
  });
  const span = { _id: null, low: { $min: '$_id' }, high: { $max: '$_id' } };
  const oldest = await source.firstDocument(end(1, { $group: span }));
  if (!oldest) return false;
  const among = [{ $gte: ['$_id', { $literal: oldest.low }] }, { $lte: ['$_id', { $literal: oldest.high }] }];
  return (await source.count(end(-1, { $match: { $expr: { $and: among } } }))) > SAMPLE / 2;
}

/** Ranges of random ids fetch each document from another page. Silent where the server does not tell its cache's size. */
export async function warnIfRangesMissCache(source: Source, { count = 0, averageSize }: Statistics): Promise<void> {
  const { collection, connection } = source;
  try {
    const status = await source.command({ serverStatus: 1, metrics: 0, locks: 0 });
    const cacheMB = Math.round(Number(status.wiredTiger?.cache?.['maximum bytes configured']) / MIB);
    const sizeMB = Math.round((count * averageSize) / MIB);
    if (!(sizeMB > cacheMB) || !(await hasRandomIds(source))) return;
    connection.logger.warn(
      `${printable(collection)} has ids in random order, and its ${sizeMB} MB exceed the server's cache of ${cacheMB} MB. Workers read ranges of _id, which can then cost the server 20 times as much as one scan. Read it without workers, or partition it by an indexed field that grows with each insert.`,
      'randomIds',
      { collection, sizeMB, cacheMB },
    );
  } catch (error) {
    if (serverCodeOf(error) === undefined) throw error;
  }
}
