import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  ChangeStreamStrategy,
  ConfigError,
  DBReader,
  FileHWMStore,
  HWMConflictError,
  MemoryHWMStore,
  MongoHWMStore,
} from 'tidemark';
import { PostgresHWMStore } from 'tidemark/postgres';
import { describe, expect, it } from 'vitest';
import type { LeaseHolder } from '../processes/lease-holder.js';
import { freshPostgres } from '../support/postgres.js';
import { startProgram } from '../support/processes.js';
import { errorOf, range } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { until, usersStore, withItems } from './lease-support.js';
import { Item, itemsUpTo } from './mirror.js';

const leaseMs = 1000;

describe.each(['files', 'MongoDB', 'PostgreSQL'])('a lease in %s', (place) => {
  async function shared() {
    const mirror = await withItems();
    const folder = place === 'files' ? await tempFolder() : undefined;
    const warehouse = place === 'PostgreSQL' ? await freshPostgres() : undefined;
    const store = folder
      ? new FileHWMStore({ path: folder })
      : warehouse
        ? new PostgresHWMStore({ connection: warehouse.postgres })
        : new MongoHWMStore({ connection: mirror.mongo });
    const looks: string[] = [];
    const watched = usersStore(store, (method, call, [name]) => (method === 'getLease' && looks.push(name), call()));
    // A runner waits for as long as the holder's lease says, whatever its own.
    const strategy = new ChangeStreamStrategy({ store: watched, leaseMs: 3_600_000 });
    const run = (name = 'items') => {
      const reader = new DBReader({ connection: mirror.mongo, source: 'items', dfSchema: Item, hwm: { name } });
      return strategy.run(async () => mirror.apply(await reader.run()));
    };
    const startHolder = async (settings: Partial<LeaseHolder> = {}) => {
      const holder = startProgram('lease-holder', {
        uri: mirror.uri,
        folder,
        postgresUri: warehouse?.uri,
        names: ['items'],
        leaseMs,
        ...settings,
      });
      expect(await holder.next()).toBe('following');
      await until(async () => expect((await store.history(settings.names?.[0] ?? 'items')).length).toBeGreaterThan(1));
      return holder;
    };
    return { ...mirror, folder, warehouse, store, looks, strategy, run, startHolder };
  }

  it('stops a second run while its holder lives, and a standby takes over once that is killed', async () => {
    const { run, startHolder, follow, block, strategy, warnings, items, rows, store } = await shared();
    const holder = await startHolder({ leaseMs: 2000 });
    const error = await errorOf(run());
    expect(error).toBeInstanceOf(HWMConflictError);
    expect(error.message).toMatch(/^The mark "items" is in use by process \d+ on /);
    const standby = follow(block, strategy);
    await until(() => expect(warnings).toEqual([expect.stringContaining('stands by')]));
    expect(rows()).toEqual([]);
    await holder.kill();
    await items.insertOne({ _id: 2, n: 0 });
    await until(() => expect(rows()).toEqual([{ _id: 2, n: 0 }]));
    expect(warnings.slice(1)).toEqual(['This runner takes over the mark "items".']);
    await standby.end();
    expect(await store.getLease('items')).toBeUndefined();
  });

  it('is waited out once for all the marks of a killed process', async () => {
    const { run, startHolder, looks, items, rows } = await shared();
    const names = range(8).map((i) => `mark ${i}`);
    await (await startHolder({ names, leaseMs: 2000 })).kill();
    await items.insertOne({ _id: 2, n: 0 });
    for (const name of names) await run(name);
    expect(rows()).toContainEqual({ _id: 2, n: 0 });
    // A runner looks 15 times in the span of a lease, so the looks count the wait on a machine of any speed.
    expect(looks.filter((name) => name === names[0]).length).toSatisfy((count: number) => count > 1 && count <= 18);
    expect(looks.filter((name) => name !== names[0]).length).toBeLessThan(names.length + 15);
  });

  it('tells a frozen runner that it may have written last, and that one saves nothing', async () => {
    const { run, startHolder, items, store } = await shared();
    const freezes = place === 'files' ? 'and goes on' : 'and fails';
    const holder = await startHolder({ freezes, names: ['items'] });
    await items.insertOne({ _id: 2, n: 0 });
    expect(await holder.next()).toBe('frozen');
    await run();
    const history = await store.history('items');
    // As a successor that is still at work.
    await store.setLease(
      'items',
      { token: 'next', runner: 'next', renewedAt: new Date(), leaseMs: 3_600_000 },
      undefined,
    );
    holder.resume();
    expect((await holder.next()).warning).toMatch(/another runner has taken it over.*verify.*repair/);
    expect([await store.history('items'), (await store.getLease('items'))?.token]).toEqual([history, 'next']);
  });

  it('is taken over when it is damaged', async () => {
    const { folder, warehouse, db, store, block, rows } = await shared();
    const damages = folder
      ? ['', '{"token":5}', '{"token":"a","leaseMs":"x"}']
      : [{}, { token: ['a'] }, { token: 'a', leaseMs: NaN }];
    const run = () => new ChangeStreamStrategy({ store, leaseMs: 200 }).run(block);
    await run();
    for (const damage of damages) {
      if (warehouse) await warehouse.sql('update tidemark_hwm set lease = $1', [JSON.stringify(damage)]);
      else if (typeof damage !== 'string')
        await db.collection<any>('tidemark_hwm.leases').insertOne({ _id: 'items', ...damage });
      else
        writeFileSync(
          join(
            folder!,
            readdirSync(folder!).find((name) => name.endsWith('.lease'))!,
            'lease.json',
          ),
          damage,
        );
      expect(await store.getLease('items')).toMatchObject({ runner: 'an unknown runner', leaseMs: 0 });
      await run();
      expect(await store.getLease('items')).toBeUndefined();
    }
    expect(rows()).toEqual(itemsUpTo(2));
  });
});

describe('a lease', () => {
  it('stays with a process that has let another one run out', async () => {
    const store = new MemoryHWMStore();
    let isCutOff = false;
    const flaky = usersStore(store, (_, call) => (isCutOff ? Promise.reject(new Error('down')) : call()));
    const { mongo, follow, block } = await withItems({ store, leaseMs: 2000 });
    const reader = new DBReader({ connection: mongo, source: 'items', dfSchema: Item, hwm: { name: 'other' } });
    const other = async () => (await reader.run()).toArray();
    follow();
    follow(other, new ChangeStreamStrategy({ store: flaky, leaseMs: 2000 }));
    await until(async () => expect(await store.list()).toHaveLength(2));
    isCutOff = true;
    await new ChangeStreamStrategy({ store }).run(other);
    await expect(new ChangeStreamStrategy({ store }).run(block)).rejects.toThrow(/"items" is in use/);
  });

  it('is given back though the answer to its last renewal was lost', async () => {
    let renewals = 0;
    const store = usersStore(undefined, async (method, call, [, lease, expected]) => {
      const answer = await call();
      if (method === 'setLease' && lease && expected && answer && ++renewals === 1) throw new Error('hung up');
      return answer;
    });
    const { strategy, block, warnings } = await withItems({ store, leaseMs: 4000, start: 'now' });
    await strategy.run(async () => {
      await block();
      await until(() => expect(renewals).toBeGreaterThan(0));
    });
    expect([await store.getLease('items'), warnings]).toEqual([undefined, []]);
  });

  it('is not needed, and its lack is said once for a store', async () => {
    const store = { ...usersStore(), getLease: undefined, setLease: undefined };
    const { sync, follow, items, rows, warnings } = await withItems({ store });
    for (const _id of [2, 3]) {
      await items.insertOne({ _id, n: 0 });
      const follower = follow();
      await until(() => expect(rows()).toEqual(itemsUpTo(_id + 1)));
      await follower.end();
      await sync();
    }
    expect(warnings).toEqual([expect.stringContaining('has no leases')]);
  });

  it.each([
    [undefined, 'its setLease gives undefined'],
    [false, 'its setLease refuses the token'],
  ])('names the fault of a setLease that always gives %s', async (answer, fault) => {
    const store = { ...usersStore(), setLease: async () => answer as boolean };
    const error = await errorOf((await withItems({ store, leaseMs: 100 })).follow().ended);
    expect([error instanceof ConfigError, error.message]).toEqual([true, expect.stringContaining(fault)]);
  });
});
