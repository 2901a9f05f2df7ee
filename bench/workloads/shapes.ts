import { existsSync, readFileSync } from 'node:fs';
import { BSON, Decimal128 } from 'mongodb';

export interface Shape {
  readonly description: string;
  readonly size: number;
  make(n: number): object;
  /** The fields that are read, where that is not all of them. */
  readonly read?: readonly string[];
}

const WORDS = ['Größe', 'маяк', '潮の跡', 'marée', 'θάλασσα', 'tide', '🌊', 'مدّ'];
const fields = (count: number, make: (i: number) => readonly [string, unknown]): Record<string, unknown> =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => make(i)));
const valueOf = (n: number, i: number): unknown =>
  [n + i, `text ${(n * i) % 1000}`, n / 8 + 0.01, new Date(n * 1000), n % 2 === 0][i % 5];

const generated: Record<string, Shape> = {
  varied: {
    description: '15 fields in varying order, some missing or null',
    size: 120_000,
    make: (n) => {
      const order = Array.from({ length: 15 }, (_, i) => (i * [1, 2, 4, 7, 8, 11, 13][n % 7] + n) % 15);
      return Object.fromEntries(
        order.filter((i) => (n + i) % 6 > 0).map((i) => [`field${i}`, (n + i) % 7 > 0 ? valueOf(n, i) : null]),
      );
    },
  },
  text: {
    description: '2 kB of text that is not ASCII',
    size: 60_000,
    make: (n) => ({
      title: `note ${n}`,
      body: Array.from({ length: 240 }, (_, i) => WORDS[(n + i * i) % WORDS.length]).join(' '),
    }),
  },
  wide: {
    description: '200 fields, of which 5 are read. The driver projects them too',
    size: 60_000,
    make: (n) => fields(200, (i) => [`field${i}`, valueOf(n, i)]),
    read: ['field0', 'field51', 'field102', 'field153', 'field199'],
  },
  nested: {
    description: 'an array of 10 documents',
    size: 120_000,
    make: (n) => ({
      number: n,
      items: Array.from({ length: 10 }, (_, i) => ({ sku: `sku-${(n + i) % 5000}`, qty: i, price: n / 8 + 0.01 })),
    }),
  },
  decimals: {
    description: '6 decimals',
    size: 120_000,
    make: (n) => fields(6, (i) => [`amount${i}`, DECIMALS[(n * 7 + i) % DECIMALS.length]]),
  },
};

const DECIMALS = Array.from({ length: 1000 }, (_, i) => Decimal128.fromString(`${i * 37}.${i % 100}`));

/** The public sample data that may lie beside the checkout, repeated under new ids. */
function sample(name: string, size: number): [string, Shape][] {
  const path = `../shared/data/${name}.jsonl`;
  let documents: object[] | undefined;
  const make = (n: number): object => {
    documents ??= readFileSync(path, 'utf8')
      .trim()
      .split('\n')
      .map((line) => BSON.EJSON.parse(line, { relaxed: false }));
    return { ...documents[n % documents.length], _id: undefined };
  };
  return existsSync(path) ? [[name, { description: `the sample collection ${name}, repeated`, size, make }]] : [];
}

export const shapes: Readonly<Record<string, Shape>> = {
  ...generated,
  ...Object.fromEntries([
    ...sample('accounts', 120_000),
    ...sample('theaters', 120_000),
    ...sample('profiles', 120_000),
    ...sample('countries', 30_000),
  ]),
};
