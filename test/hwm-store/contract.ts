// What every store must do. A store's test file calls `storeContract` inside a `describe`.
import { Decimal128, ObjectId, Timestamp } from 'mongodb';
import { ConfigError, HWMConflictError, HWMError, type HWMInput, type HWMLease, type HWMStore } from 'tidemark';
import { expect, it } from 'vitest';
import { range } from '../support/reading.js';

/** Gives an empty store of the running test's own. */
export type OpenStore = () => Promise<Required<HWMStore>>;

export const mark = (changes: object = {}): HWMInput => ({
  name: 'a',
  kind: 'field',
  source: 'items',
  expression: 'v',
  type: 'number',
  value: 1,
  ...changes,
});

export function changeMark(changes: object = {}): HWMInput {
  const value = new Timestamp({ t: 1_709_287_200, i: 7 });
  const known = 'changes1:{"identity":"a: #b","copy":{"from":"EAUAAAA=","done":5},"schemaHash":"","targets":[]}';
  return mark({
    kind: 'changes',
    expression: '$changeStream',
    type: 'timestamp',
    value,
    edge: { floor: value, known },
    ...changes,
  });
}

export const lease = (token: string): HWMLease => ({
  token,
  runner: 'process 1 on "host"',
  renewedAt: new Date('2024-03-01T10:00:00.567Z'),
  leaseMs: 15_000,
});

export function storeContract(open: OpenStore): void {
  markContract(open);
  changeMarkContract(open);
  leaseContract(open);
}

function markContract(open: OpenStore): void {
  it('starts empty', async () => {
    const store = await open();
    await store.reset('a');
    expect([await store.get('a'), await store.history('a'), await store.list()]).toEqual([undefined, [], []]);
  });

  it('gives each value back exactly', async () => {
    const store = await open();
    const values = {
      number: [-(2n ** 63n), 5n, 0.1 + 0.2, 1e300, -5, Decimal128.fromString('-1.50E-300')],
      date: [new Date(-8.64e15), new Date('9999-12-31T23:59:59.999Z')],
      timestamp: [new Timestamp({ t: 2 ** 32 - 1, i: 7 })],
      objectId: [new ObjectId()],
      string: ['', ' 12 ', 'null', '2024-01-01', 'a\r\n\tb\u2028\u0085\0\ufeff#: "'],
    };
    for (const [type, list] of Object.entries(values)) {
      for (const [i, value] of list.entries()) {
        const input = mark({
          name: `$${type}.${i}`,
          type,
          value,
          description: String(value),
          database: 'shop',
          edge: { floor: value, known: '' },
        });
        const saved = await store.set(input, undefined);
        expect(saved).toStrictEqual({ ...input, revision: 1, modifiedAt: expect.any(Date) });
        expect(await store.get(input.name)).toStrictEqual(saved);
      }
    }
  });

  it('compares and swaps', async () => {
    const store = await open();
    await expect(store.set(mark(), 1)).rejects.toThrow(HWMConflictError);
    for (const expected of [undefined, 1]) {
      const outcomes = await Promise.allSettled(range(4).map((value) => store.set(mark({ value }), expected)));
      expect(outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? outcome.reason.code : []))).toEqual(
        range(3).map(() => 'HWM_CONFLICT'),
      );
      expect(await store.get('a')).toMatchObject({ value: outcomes.findIndex(({ status }) => status === 'fulfilled') });
    }
  });

  it('keeps 100 revisions, and the edge only with the newest', async () => {
    const store = await open();
    for (const value of range(102))
      await store.set(mark({ value, edge: { floor: value, known: '' } }), value || undefined);
    const history = await store.history('a');
    expect(history.map(({ revision }) => revision)).toEqual(range(100, 3).reverse());
    expect(history.filter(({ edge }) => edge)).toEqual([await store.get('a')]);
  });

  it('keeps counting across a reset', async () => {
    const store = await open();
    for (const name of ['b', 'a', 'c']) await store.set(mark({ name }), undefined);
    await store.reset('a');
    expect([await store.get('a'), (await store.list()).map(({ name }) => name)]).toEqual([undefined, ['b', 'c']]);
    await expect(store.set(mark(), 1)).rejects.toThrow(HWMConflictError);
    expect(await store.set(mark(), undefined)).toMatchObject({ revision: 2 });
    expect(await store.history('a')).toHaveLength(2);
  });

  it('saves nothing that it could not load', async () => {
    const store = await open();
    for (const fault of [{ value: NaN }, { value: 'one' }, { source: undefined }, { edge: { floor: 1, known: '?' } }]) {
      await expect(store.set(mark(fault), undefined)).rejects.toThrow(HWMError);
    }
    expect(await store.list()).toEqual([]);
  });
}

function changeMarkContract(open: OpenStore): void {
  it('gives a change mark back exactly, beside marks on a field', async () => {
    const store = await open();
    const saved = [await store.set(changeMark(), undefined), await store.set(mark({ name: 'b' }), undefined)];
    expect(saved[0]).toStrictEqual({ ...changeMark(), revision: 1, modifiedAt: expect.any(Date) });
    expect([await store.get('a'), await store.history('a'), await store.list()]).toStrictEqual([
      saved[0],
      [saved[0]],
      saved,
    ]);
  });

  it('refuses a change mark without its position', async () => {
    const store = await open();
    const saved = await store.set(changeMark(), undefined);
    const { floor, known } = saved.edge!;
    await expect(store.set({ ...saved, edge: undefined }, 1)).rejects.toThrow(/cannot be set by hand/);
    const edges = [{ floor }, { floor, known: '' }, { floor, known: known.slice(0, -1) }].map((edge) => ({ edge }));
    for (const fault of [...edges, { type: 'number', value: 1 }, { kind: 'field' }, { kind: 'change' }])
      await expect(store.set(changeMark(fault), 1)).rejects.toThrow(/The mark "a" cannot be saved/);
    expect(await store.history('a')).toEqual([saved]);
  });

  it('lets a name change its kind after a reset', async () => {
    const store = await open();
    for (const next of [mark(), changeMark(), mark()]) {
      await store.reset('a');
      expect(await store.get('a')).toBeUndefined();
      await store.set(next, undefined);
    }
    expect((await store.history('a')).map(({ kind }) => kind)).toEqual(['field', 'changes', 'field']);
  });
}

function leaseContract(open: OpenStore): void {
  it('keeps a record apart from the mark and the lease, and replaces it only over the expected token', async () => {
    const store = await open();
    const record = (token: string) => ({ token, text: '{"a":"\0 $b"}' });
    expect([await store.getRecord('a'), await store.setRecord('a', record('1'), '0')]).toEqual([undefined, false]);
    expect(await store.setRecord('a', record('1'), undefined)).toBe(true);
    expect([await store.getLease('a'), await store.get('a'), await store.list()]).toEqual([undefined, undefined, []]);
    await store.setLease('a', lease('7'), undefined);
    await store.set(mark(), undefined);
    await store.reset('a');
    expect(await store.setRecord('a', record('2'), undefined)).toBe(false);
    expect(await store.setRecord('a', record('2'), '1')).toBe(true);
    expect([await store.getRecord('a'), await store.getRecord('A')]).toStrictEqual([record('2'), undefined]);
    expect([await store.setRecord('a', undefined, '2'), await store.getRecord('a')]).toEqual([true, undefined]);
    expect(await store.getLease('a')).toEqual(lease('7'));
    await expect(store.setRecord('a', { token: '3' } as any, undefined)).rejects.toThrow(ConfigError);
  });

  it('takes, renews and gives back a lease, each only over the expected token', async () => {
    const store = await open();
    const swap = (token: string | undefined, expected: string | undefined) =>
      store.setLease('a', token === undefined ? undefined : lease(token), expected);
    expect([await swap('1', '0'), await swap(undefined, '0'), await swap(undefined, undefined)]).toEqual([
      false,
      false,
      true,
    ]);
    expect([await store.getLease('a'), await swap('$1', undefined)]).toEqual([undefined, true]);
    expect([
      await swap('2', undefined),
      await swap('2', '$token'),
      await swap(undefined, '0'),
      await swap(undefined, undefined),
    ]).toEqual([false, false, false, false]);
    expect([await store.getLease('a'), await store.getLease('A')]).toStrictEqual([lease('$1'), undefined]);
    expect([await swap('2', '$1'), await store.getLease('a')]).toEqual([true, lease('2')]);
    expect([await swap(undefined, '2'), await store.getLease('a')]).toEqual([true, undefined]);
    expect([await swap('3', '2'), await swap('3', undefined)]).toEqual([false, true]);
  });

  it('gives a lease to one of several that ask at once', async () => {
    const store = await open();
    let held: string | undefined;
    for (const round of range(10)) {
      const tokens = range(4).map((runner) => `${round}-${runner}`);
      const outcomes = await Promise.all(tokens.map((token) => store.setLease('a', lease(token), held)));
      held = (await store.getLease('a'))!.token;
      expect(tokens.filter((_, i) => outcomes[i])).toEqual([held]);
    }
  });

  it('keeps a lease apart from its mark', async () => {
    const store = await open();
    await store.setLease('a', lease('1'), undefined);
    expect([await store.get('a'), await store.history('a'), await store.list()]).toEqual([undefined, [], []]);
    const saved = await store.set(mark(), undefined);
    await store.setLease('a', lease('2'), '1');
    expect([saved.revision, await store.history('a'), await store.list()]).toEqual([1, [saved], [saved]]);
    await store.reset('a');
    expect(await store.getLease('a')).toEqual(lease('2'));
  });

  it('refuses what is no lease', async () => {
    const store = await open();
    for (const fault of [{ token: 1 }, { runner: undefined }, { renewedAt: new Date(NaN) }, { leaseMs: -1 }])
      await expect(store.setLease('a', { ...lease('1'), ...fault } as HWMLease, undefined)).rejects.toThrow(
        ConfigError,
      );
    await expect(store.setLease('a', lease('1'), { $ne: '' } as never)).rejects.toThrow(ConfigError);
    await expect(store.getLease('')).rejects.toThrow(ConfigError);
    expect(await store.getLease('a')).toBeUndefined();
  });
}
