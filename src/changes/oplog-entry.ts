import { ReadPreference, Timestamp, type Document } from 'mongodb';
import { isForbidden, isPassingCode, serverCodeOf } from '../mongodb/driver-errors.js';
import type { Source } from '../mongodb/source.js';
import { tickAfter } from './position.js';

const COUNTING = { rounds: 10, totalMs: 2000 };

/**
 * Whether the primary's oplog reaches back to `from`, and yet has no entry of any kind from then up to `upTo`. False where
 * that cannot be told. The answer holds only if there was no election meanwhile.
 */
export async function lacksEntry(source: Source, from: Timestamp, upTo: Timestamp): Promise<boolean> {
  try {
    return (await lookUp(source, from, upTo)) ?? (await compareCounts(source, from, upTo));
  } catch (error) {
    // The oplog may have rolled over, the time be up, or the server explain no change stream.
    const code = serverCodeOf(error) ?? serverCodeOf((error as Error).cause);
    if (code === undefined || isPassingCode(code)) throw error;
    return false;
  }
}

/** Undefined for a user who may not read the oplog. */
function lookUp(source: Source, from: Timestamp, upTo: Timestamp): Promise<boolean | undefined> {
  return source.connection.use('read the oplog', async ({ sibling }) => {
    const oplog = sibling('local').collection('oplog.rs', {
      readPreference: 'primary',
      readConcern: { level: 'local' },
    });
    const projection = { _id: 0, ts: 1 };
    try {
      if (await oplog.findOne({ ts: { $gte: from, $lte: upTo } }, { projection })) return false;
      // Asked last, since the oplog may roll over between the two.
      const oldest = await oplog.findOne({}, { sort: { $natural: 1 }, projection });
      return oldest?.ts.lessThan(from) ?? false;
    } catch (error) {
      if (!isForbidden(error)) throw error;
      return undefined;
    }
  });
}

/**
 * The role `read` may explain a change stream, which tells how many entries it examined. One that starts before an entry
 * examines more than one that starts after it. Writes between two counts only raise the second, so they can hide a
 * missing entry, but cannot make one seem to be missing.
 */
async function compareCounts(source: Source, from: Timestamp, upTo: Timestamp): Promise<boolean> {
  const endAt = performance.now() + COUNTING.totalMs;
  const count = async (startAtOperationTime: Timestamp): Promise<number> => {
    const pipeline = [{ $changeStream: { startAtOperationTime } }, { $project: { _id: 1 } }];
    const { stages }: Document = await source.command(
      {
        explain: { aggregate: source.collection, pipeline, cursor: {} },
        verbosity: 'executionStats',
        maxTimeMS: Math.max(1, Math.ceil(endAt - performance.now())),
      },
      ReadPreference.primary,
    );
    const stats = stages?.[0]?.$cursor?.executionStats;
    return stats?.executionSuccess && stats.totalDocsExamined > 0 ? Number(stats.totalDocsExamined) : NaN;
  };
  // Some versions begin a scan at the last entry up to its start, and others at the first from it on.
  const before = new Timestamp(from.toBigInt() - 1n);
  let wide = 0;
  for (let round = 0; round < COUNTING.rounds && performance.now() < endAt; round++) {
    const narrow = await count(tickAfter(upTo));
    if (Number.isNaN(narrow) || narrow < wide) return false;
    wide = await count(before);
    if (wide === narrow) return true;
  }
  return false;
}
