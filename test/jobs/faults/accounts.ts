// Traffic on a collection with a unique index, whose values keep passing from one document to another.
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import type { Collection } from 'mongodb';
import { onTestFinished } from 'vitest';
import { drawn, isInterruption } from '../../changes/traffic.js';
import { range } from '../../support/reading.js';

export interface Account {
  _id: number;
  n: number;
  email: string;
}

/** A later write would mend what a follower has missed, so most ids are written once at most. A few are written often. */
const IDS = 2000;
const HOT_IDS = 12;
const DUPLICATE_KEY = 11000;

const id = fc.oneof(fc.nat(HOT_IDS - 1), fc.nat(IDS - 1));
const write = fc.record({
  kind: fc.constantFrom('insert', 'update', 'delete', 'insert again', 'swap'),
  _id: id,
  other: id,
  n: fc.nat(1_000_000),
});
type Write = typeof write extends fc.Arbitrary<infer Value> ? Value : never;

async function apply(accounts: Collection<Account>, { kind, _id, other, n }: Write): Promise<unknown> {
  if (kind === 'update') return accounts.updateOne({ _id }, { $set: { n } });
  if (kind === 'delete' || kind === 'insert again') await accounts.deleteOne({ _id });
  if (kind === 'delete') return;
  if (kind !== 'swap') return accounts.insertOne({ _id, n, email: `${n % 2 ? other : n}@example.com` });
  const [a, b] = await accounts.find({ _id: { $in: [_id, other] } }).toArray();
  if (!b) return;
  const give = ({ _id }: Account, email: string) => accounts.updateOne({ _id }, { $set: { email } });
  await give(a, `spare ${n}`);
  await give(b, a.email);
  return give(a, b.email);
}

/** Fills `accounts`, and then writes at random. Gives the call that stops it. */
export async function startAccounts(accounts: Collection<Account>, seed: number): Promise<() => Promise<void>> {
  await accounts.createIndex({ email: 1 }, { unique: true });
  const present = range(IDS).filter((_id) => _id % 3 > 0);
  await accounts.insertMany(present.map((_id) => ({ _id, n: 0, email: `${_id}@example.com` })));
  let isStopped = false;
  async function keepWriting(): Promise<void> {
    for (const each of drawn(write, seed)) {
      if (isStopped) return;
      await apply(accounts, each).catch((error) => {
        if (error.code !== DUPLICATE_KEY && !isInterruption(error)) throw error;
      });
      await sleep(10);
    }
  }
  const writing = keepWriting();
  writing.catch(() => {});
  const stop = (): Promise<void> => ((isStopped = true), writing);
  onTestFinished(stop);
  return stop;
}
