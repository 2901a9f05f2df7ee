// Follows `items` under several marks. Reports 'following' once each has had a window, and then each warning.
import { ChangeStreamStrategy, DBReader, FileHWMStore, MongoDB, MongoHWMStore, t } from 'tidemark';
import { Postgres, PostgresHWMStore } from 'tidemark/postgres';
import { input, pause, report } from './parent.js';

export interface LeaseHolder {
  readonly uri: string;
  /** Without one, the marks are in the database. */
  readonly folder: string | undefined;
  /** The marks are in PostgreSQL instead. */
  readonly postgresUri?: string;
  readonly names: readonly string[];
  readonly leaseMs: number;
  /** Blocks the event loop once it has read the rows of its second window, in which it then goes on or fails. */
  readonly freezes?: 'and goes on' | 'and fails';
}

const { uri, folder, postgresUri, names, leaseMs, freezes } = input<LeaseHolder>();
const ignore = (): void => {};
const logger = { debug: ignore, info: ignore, error: ignore, warn: (warning: string) => report({ warning }) };
const connection = new MongoDB({ uri, logger });
const store = folder
  ? new FileHWMStore({ path: folder })
  : postgresUri
    ? new PostgresHWMStore({ connection: new Postgres({ uri: postgresUri }) })
    : new MongoHWMStore({ connection });
const dfSchema = t.struct({ _id: t.integer(), n: t.integer() });
let waiting = names.length;

// A renewal that reached the store after the freeze would show a holder that lives.
let renewal: Promise<unknown> | undefined;
const setLease = store.setLease.bind(store);
store.setLease = (...args) => (renewal = setLease(...args).finally(() => (renewal = undefined)));

await Promise.all(
  names.map((name) => {
    const reader = new DBReader({ connection, source: 'items', dfSchema, hwm: { name } });
    return new ChangeStreamStrategy({ store, leaseMs }).follow(async ({ index }) => {
      const frame = await reader.run();
      await frame.toArray();
      if (index === 0 && --waiting === 0) report('following');
      if (index !== 1 || !freezes) return;
      while (renewal) await renewal;
      pause('frozen');
      if (freezes === 'and fails') throw new Error('The target has hung up.');
    });
  }),
);
