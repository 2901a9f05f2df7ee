import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { Binary, Double, Long, MongoNetworkError, ObjectId } from 'mongodb';
import type { ClientSession, Collection, MongoClient } from 'mongodb';
import { onTestFinished } from 'vitest';
import { range } from '../support/reading.js';

/** The id of a slot. Where the server holds several values equal, `form` chooses among them. */
export type IdOf = (slot: number, form: number) => unknown;

export const mixedId: IdOf = (slot, form) =>
  [
    [slot, new Double(slot), Long.fromNumber(slot)][form % 3],
    slot + 0.5,
    `item ${slot}`,
    new ObjectId(slot.toString(16).padStart(24, '0')),
    new Date(slot),
    new Binary(Buffer.from(String(slot))),
    { a: slot, b: 1 },
    // The id of the slot before, with its fields in another order.
    { b: 1, a: slot - 1 },
  ][slot % 8];

/** A later write would mend what a follower has missed, so most slots are written once at most. A few are written often. */
const SLOTS = 1200;
const HOT_SLOTS = 16;

const write = fc.record({
  kind: fc.constantFrom('update', 'unset', 'replace', 'delete', 'insert again'),
  slot: fc.oneof(fc.nat(HOT_SLOTS - 1), fc.nat(SLOTS - 1), fc.nat(SLOTS - 1)),
  n: fc.nat(1_000_000),
});
const step = fc.record({
  way: fc.constantFrom('plain', 'plain', 'commit', 'abort'),
  writes: fc.array(write, { minLength: 1, maxLength: 4 }),
});
type Write = typeof write extends fc.Arbitrary<infer Value> ? Value : never;

/** The same endless values for the same seed. */
export function* drawn<Value>(arbitrary: fc.Arbitrary<Value>, seed: number): Generator<Value, never> {
  for (let round = 0; ; round++) yield* fc.sample(arbitrary, { seed: seed * 1000 + round, unbiased: true });
}

/** What an election or a moving chunk does to a write. Whether it was applied does not matter. */
export function isInterruption(error: any): boolean {
  const labels = ['TransientTransactionError', 'UnknownTransactionCommitResult', 'RetryableWriteError'];
  return (
    error instanceof MongoNetworkError ||
    labels.some((label) => error.hasErrorLabel?.(label)) ||
    [91, 175, 189, 10107, 11600, 11602].includes(error.code)
  );
}

/** Fills `items`, and then writes at random until `stop`. The collection may be sharded by `region`, which is 0 to 8. */
export async function startTraffic(client: MongoClient, items: Collection<any>, seed: number, idOf: IdOf = mixedId) {
  const documentOf = (slot: number, n: number) => ({ _id: idOf(slot, n), slot, region: slot % 9, n, note: `was ${n}` });
  // A scan meets the ids in no order.
  const [present] = fc.sample(fc.shuffledSubarray(range(SLOTS), { minLength: SLOTS }), { seed, numRuns: 1 });
  await items.insertMany(
    present.filter((slot) => slot % 5 > 0).map((slot) => documentOf(slot, slot)),
    { ordered: false },
  );

  async function apply({ kind, slot, n }: Write, session?: ClientSession): Promise<void> {
    const document = documentOf(slot, n);
    const filter = { _id: document._id, region: document.region };
    if (kind === 'update') await items.updateOne(filter, { $set: { n } }, { session });
    else if (kind === 'unset') await items.updateOne(filter, { $unset: { note: 1 } }, { session });
    else if (kind === 'replace') await items.replaceOne(filter, document, { session });
    else await items.deleteOne(filter, { session });
    if (kind === 'insert again') await items.insertOne(document, { session });
  }

  let isStopped = false;
  async function keepWriting(): Promise<void> {
    for (const { way, writes } of drawn(step, seed)) {
      if (isStopped) return;
      const session = way === 'plain' ? undefined : client.startSession();
      try {
        session?.startTransaction();
        for (const each of writes) await apply(each, session);
        await (way === 'commit' ? session?.commitTransaction() : session?.abortTransaction());
      } catch (error) {
        if (!isInterruption(error)) throw error;
      } finally {
        await session?.endSession();
      }
      await sleep(10);
    }
  }
  const writing = keepWriting();
  writing.catch(() => {});
  const stop = (): Promise<void> => ((isStopped = true), writing);
  onTestFinished(stop);
  return { stop, ended: writing };
}
