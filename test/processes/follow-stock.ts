// Follows `items` into a target. Reports each warning, and each window as it is about to be written.
import { ChangeStreamStrategy, DBReader, FileHWMStore, MongoDB, type DataFrame } from 'tidemark';
import { Stock, WHERE } from '../changes/stock.js';
import { input, pause, report } from './parent.js';

export interface Follower {
  readonly uri: string;
  /** The folder of the mark. */
  readonly state: string;
  /** Tells the program where its target is. */
  readonly address: string;
  readonly leaseMs: number;
  /** The window after whose write it pauses, with the mark unsaved. */
  readonly pausesAt?: number;
}

export type News = { warning: string } | { window: 'first copy' | 'changes' } | 'written';

type Logger = { warn(warning: string): void };
type WriterFor = (address: string, logger: Logger) => { run(frame: DataFrame<any>): Promise<unknown> };

export async function followStock(writerFor: WriterFor): Promise<void> {
  const { uri, state, address, leaseMs, pausesAt } = input<Follower>();
  const logger: Logger = { warn: (warning) => report({ warning }) };
  const reader = new DBReader({
    connection: new MongoDB({ uri, logger }),
    source: 'items',
    dfSchema: Stock,
    where: WHERE,
    hwm: { name: 'stock' },
    options: { batchSize: 16 },
  });
  const writer = writerFor(address, logger);
  const store = new FileHWMStore({ path: state });
  await new ChangeStreamStrategy({ store, leaseMs, maxChanges: 160, intervalMs: 30 }).follow(async ({ index }) => {
    const frame = await reader.run();
    report({ window: frame.window.upper ? 'changes' : 'first copy' });
    await writer.run(frame);
    if (index === pausesAt) pause('written');
  });
}
