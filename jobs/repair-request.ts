import { randomUUID } from 'node:crypto';
import type { StreamRecord } from '../hwm-store/stream-record.js';

/** Spares a runner a read of the record for each window. */
const asked = new WeakSet<StreamRecord>();

/** Has the mark's owner write again the rows that differ, once it has caught up. It adds no row, and deletes none. */
export async function askForRepair(record: StreamRecord): Promise<void> {
  await record.update(() => ({ repair: randomUUID() }));
  asked.add(record);
}

/** Calls `repair` if that has been asked for. Without `mustRead`, only a request of this process is seen. */
export async function repairIfAsked(
  record: StreamRecord,
  mustRead: boolean,
  repair: () => Promise<unknown>,
): Promise<void> {
  if (!asked.delete(record) && !mustRead) return;
  const { repair: id } = await record.read();
  if (id === undefined) return;
  await repair();
  await record.update((fields) => (fields.repair === id ? { repair: undefined } : {}));
}
