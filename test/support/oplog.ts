import type { MongoClient } from 'mongodb';
import { expect, vi } from 'vitest';

/** Arguments for mongod. The oplog is cut only behind a checkpoint, which syncdelay brings every second. */
export const smallOplog = (megabytes: number) => ['--oplogSize', String(megabytes), '--syncdelay', '1'];

/** Writes to another collection until the oplog has lost all that it holds now. */
export async function rollOplog(root: MongoClient, between: () => Promise<unknown> = async () => {}): Promise<void> {
  const { operationTime: now } = await root.db('admin').command({ ping: 1 });
  await vi.waitFor(
    async () => {
      await root
        .db('busy')
        .collection('noise')
        .insertOne({ text: 'x'.repeat(50_000) });
      await between();
      const oldest = await root.db('local').collection('oplog.rs').findOne({});
      expect(oldest!.ts.greaterThan(now)).toBe(true);
    },
    { timeout: 90_000, interval: 10 },
  );
}
