import { Timestamp, type Document } from 'mongodb';
import { lacksEntry } from '../../changes/oplog-entry.js';
import type { Source } from '../../mongodb/source.js';
import type { Inspection } from '../witness.js';

/**
 * A collection's witness names the server's process. On a replica set it also has the times of the last committed and the
 * last written oplog entry after a window. No restart or election takes away a committed entry, but a restore does.
 */
const WITNESS = /^(\S+)(?: (\d+) (\d+))?$/;

export const processOf = (hello: Document): string => String(hello.topologyVersion?.processId);

export function isOtherProcess(witness: string | undefined, hello: Document): boolean {
  return witness !== undefined && WITNESS.exec(witness)?.[1] !== processOf(hello);
}

/** The times move only if `hasWritten`, so that a restore which loses just the writes of others goes unnamed. */
export async function inspectOplog(
  stored: Source,
  witness: string | undefined,
  hello: Document,
  hasWritten: boolean,
): Promise<Inspection> {
  const process = processOf(hello);
  const committedAt: Timestamp | undefined = hello.lastWrite?.majorityOpTime?.ts;
  const renewed = committedAt?.t
    ? `${process} ${committedAt.toString()} ${hello.lastWrite.opTime.ts.toString()}`
    : process;
  const [, , from, upTo] = WITNESS.exec(witness ?? '') ?? [];
  if (!from || !committedAt) return { witness: hasWritten ? renewed : process };
  if (isOtherProcess(witness, hello)) {
    const [first, last] = [from, upTo].map((time) => new Timestamp(BigInt(time)));
    // A deposed primary may not have come so far. The next check asks again.
    if (!committedAt.greaterThan(last)) return { witness };
    if (await lacksEntry(stored, first, last)) {
      const after = await stored.command({ hello: 1 });
      const isSamePrimary = processOf(after) === process && String(after.electionId) === String(hello.electionId);
      return isSamePrimary ? { witness: process, loss: 'targetRestored' } : { witness };
    }
  }
  return { witness: hasWritten ? renewed : `${process} ${from} ${upTo}` };
}
