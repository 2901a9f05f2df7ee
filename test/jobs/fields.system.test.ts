import { open } from 'node:fs/promises';
import { inspect } from 'node:util';
import fc from 'fast-check';
import {
  Binary,
  BSONRegExp,
  BSONSymbol,
  Code,
  Decimal128,
  Double,
  Int32,
  Long,
  ObjectId,
  Timestamp,
  UUID,
} from 'mongodb';
import { t } from 'tidemark';
import { expect, it, onTestFinished, vi } from 'vitest';
import { SEED } from '../support/arbitraries.js';
import { copyTo, filesIn, type Kind } from './fields-job.js';

const WORD = 'S3CR3T';
const DIGITS = 1987654321;
const HEX = 'deadbeefdeadbeefdeadbeef';
/** Each planted value as text, as base64 and hex, and as the bytes of BSON. */
const TRACES =
  /S3CR3T|UzNDUjNU|533343523354|1\.?987654321|deadbeef-?dead|3q2\+796t|2987-06|\xde\xad\xbe\xef\xde\xad|\xb1\x32\x79\x76/;

const scalars = fc.constantFrom<unknown>(
  WORD,
  new Int32(DIGITS),
  Long.fromNumber(DIGITS),
  new Double(DIGITS + 0.5),
  Decimal128.fromString(`${DIGITS}.25`),
  new Date('2987-06-05Z'),
  new ObjectId(HEX),
  new UUID(`${HEX}deadbeef`),
  new Binary(Buffer.from(WORD)),
  new BSONRegExp(WORD),
  new BSONSymbol(WORD),
  new Code(WORD, { scope: WORD }),
  new Timestamp({ t: DIGITS, i: 1 }),
  { [WORD]: true },
  null,
);
const secrets = fc.oneof(scalars, fc.array(scalars), fc.record({ inner: fc.array(fc.array(scalars)) }));
const some = (fields: Record<string, fc.Arbitrary<unknown>>) => fc.record(fields, { requiredKeys: [] });
/** A value, or arrays of it, whether or not the schema expects them. */
const oneOrMany = (one: fc.Arbitrary<unknown>) =>
  fc.oneof(one, fc.array(one, { maxLength: 2 }), fc.array(fc.array(one, { maxLength: 2 }), { maxLength: 1 }));
const anywhere = oneOrMany(some({ password: secrets, deeper: oneOrMany(some({ password: secrets, token: secrets })) }));
const documents = some({
  n: fc.constantFrom<unknown>(1, 2, 'misfit'),
  password: secrets,
  pin: secrets,
  customer: oneOrMany(some({ email: secrets, name: fc.constant('shown') })),
  cards: oneOrMany(some({ number: secrets, brand: fc.constant('shown') })),
  free: anywhere,
  byKey: some({ a: anywhere, password: secrets, token: secrets }),
  later: anywhere,
});

const text = t.string().optional();
const fields = {
  _id: t.integer(),
  n: t.integer().optional(),
  password: text,
  pin: t.integer().optional(),
  customer: t.struct({ email: text, name: text }).optional(),
  cards: t.array(t.struct({ number: t.long().optional(), brand: text })).optional(),
  free: t.any().optional(),
  byKey: t.map(t.any()).optional(),
};
const Rescuing = t.struct({ ...fields, _rescued: t.rescued() });
const RULES = { pin: 'hash', 'customer.email': 'hash', 'cards.number': 'drop', free: { rename: 'other' } };
const defaults = { fields: { '**.password': 'drop', '**.token': 'hash' } };
const WAYS = {
  rescue: { dfSchema: Rescuing },
  evolve: { dfSchema: Rescuing, onSchemaChange: 'evolve' },
  permissive: { dfSchema: t.struct(fields), reader: { options: { mode: 'permissive', unknownFields: 'warn' } } },
  failFast: { dfSchema: t.struct(fields) },
};

/** Gathers what is appended to files, since a temporary one has no name by which to read it. */
async function watchTemporaryFiles(): Promise<() => string> {
  const file = await open(import.meta.filename);
  await file.close();
  const spy = vi.spyOn(Object.getPrototypeOf(file), 'appendFile');
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([bytes]) => Buffer.from(bytes as Uint8Array).toString('latin1')).join();
}

const KINDS: Kind[] = ['collection', 'table', 'delta', 'parquet', 'jsonl', 'arrow'];
const TARGETS = [...KINDS.map((kind) => [kind, {}] as const), ['table', { nested: 'tables' }] as const];

it.each(TARGETS)(
  'no planted secret reaches a log, an error, a mark, a temporary file or the target: %s %j',
  async (kind, options) => {
    const temporary = await watchTemporaryFiles();
    for (const [index, [way, { dfSchema, ...keys }]] of Object.entries(WAYS).entries()) {
      const planted = fc.sample(documents, { seed: SEED + index, numRuns: 120 }).map((each, _id) => ({ _id, ...each }));
      expect(JSON.stringify(planted)).toMatch(TRACES);
      const { jobWith, items, dump, store, warnings } = await copyTo(kind, planted.slice(0, 60), dfSchema, options);
      const job = await jobWith(RULES, { defaults, ...keys });
      const results: { ok: boolean }[] = [await job.run()];
      await items.insertMany(planted.slice(60));
      await items.deleteOne({ _id: 0 });
      // The new rows are pending, so the comparison has differences to keep and to show.
      const pending = await job.verify();
      results.push(await job.run(), await job.resync());
      expect(results, way).toMatchObject(results.map(() => ({ ok: way !== 'failFast' })));

      const target = await dump();
      if (way !== 'failFast') expect(target, way).toContain('shown');
      const shown = inspect([results, pending, await job.status()], { depth: 20, maxStringLength: null });
      const places = { target, shown, log: warnings.join(), store: await filesIn(store), temporary: temporary() };
      for (const [place, held] of Object.entries(places))
        expect(TRACES.exec(held)?.[0], `${way}: ${place}`).toBeUndefined();
    }
    // A comparison with a table keeps its differences in a file, so the watch is known to work.
    if (kind === 'table') expect(temporary()).toContain('missing');
  },
);
