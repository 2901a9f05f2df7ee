// A collection with a random schema and random writes, which knows the rows that a table of it must have.
import { Binary, Decimal128, Double, Long, ObjectId, UUID, type Collection } from 'mongodb';
import { t, type DataType, type Schema } from 'tidemark';

/** A value to store, and what `seeded_rows.py` gives for it. */
type Value = readonly [stored: unknown, expected: unknown];

interface Kind {
  readonly type: DataType;
  value(): Value;
}

type Fields = (readonly [name: string, kind: Kind])[];

const NAMES = [
  'a',
  'A',
  'qty',
  'Qty',
  'a b',
  'a.b',
  'x=1',
  '(y)',
  'p,q;',
  '{z}',
  'tab\t',
  'é',
  'É',
  '😀',
  '`',
  '"',
  "'",
  '',
  '0',
  '%20',
  '_metadata',
  'select',
];
const TEXTS = ['', 'paid', 'a/b=c', 'é😀', '%', ' ', 'z'.repeat(40), `${'z'.repeat(40)}\u{10ffff}`, '"\n'];
const DAY_MS = 86_400_000;
const ID_COUNT = 400;

const same = (value: unknown): Value => [value, value];
const hex = (n: number, digits: number): string => n.toString(16).padStart(digits, '0');
const uuidOf = (n: number): string => `${hex(n, 8)}-0000-4000-8000-000000000000`;
const ID_KINDS: readonly [DataType, (n: number) => Value][] = [
  [t.long(), (n) => [Long.fromNumber(n - 100), n - 100]],
  [t.string(), (n) => same(`${TEXTS[n % TEXTS.length]}${n}`)],
  [t.objectId(), (n) => [new ObjectId(hex(n, 24)), hex(n, 24)]],
  [t.uuid(), (n) => [new UUID(uuidOf(n)), uuidOf(n)]],
];

export class SeededSource {
  readonly schema: Schema;
  private readonly fields: Fields;
  private readonly idOf: (n: number) => Value;
  private readonly rows = new Map<number, object>();

  /** With `hasAll`, there is a field of each type and of each name. Otherwise there are a few. */
  constructor(
    private readonly collection: Collection<any>,
    private state: number,
    hasAll: boolean = false,
  ) {
    const [idType, idOf] = this.pick(ID_KINDS);
    const kinds = [...this.scalars(), ...this.containers(1), ...this.containers(2)];
    this.idOf = idOf;
    this.fields = hasAll ? NAMES.map((name, i) => [name, kinds[i % kinds.length]]) : this.someFields(6, 2);
    this.fields.push(
      ['part', { type: t.string(), value: () => same(this.pick(TEXTS.slice(1, 5))) }],
      ['n', this.integers(100)],
    );
    this.schema = t.struct({ _id: idType, ...this.typesOf(this.fields), _rescued: t.rescued() });
  }

  /** A whole number below `limit`, by xorshift. */
  below(limit: number): number {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return Math.floor(((this.state >>> 0) / 2 ** 32) * limit);
  }

  pick<Choice>(choices: readonly Choice[]): Choice {
    return choices[this.below(choices.length)];
  }

  get expected(): object[] {
    return sorted([...this.rows.values()]);
  }

  /** Upserts and deletes, one in four of them deletes. */
  async write(count: number): Promise<void> {
    const writes = Array.from({ length: count }, () => {
      const n = this.below(ID_COUNT);
      const [_id, expectedId] = this.idOf(n);
      this.rows.delete(n);
      if (this.below(4) === 0) return { deleteOne: { filter: { _id } } };
      const [replacement, expected] = this.struct(this.fields);
      this.rows.set(n, { _id: expectedId, ...(expected as object) });
      return { replaceOne: { filter: { _id }, replacement, upsert: true } };
    });
    await this.collection.bulkWrite(writes as never);
  }

  /** From now on, documents have a field that the schema lacks. */
  addField(): void {
    const [text, yes, , , whole] = this.scalars();
    this.fields.push([`new ${this.fields.length}`, this.pick([text, yes, whole])]);
  }

  /** From now on, `n` needs more than the 32 bits of its column. */
  widen(): void {
    const wide = (): Value => {
      const n = 2 ** 40 + this.below(100);
      return [Long.fromNumber(n), n];
    };
    this.fields[this.fields.findIndex(([name]) => name === 'n')] = ['n', { type: t.long(), value: wide }];
  }

  private integers(limit: number, type: DataType = t.integer()): Kind {
    return { type, value: () => same(this.below(2 * limit) - limit) };
  }

  private scalars(): Kind[] {
    const of = (type: DataType, valueOf: (n: number) => Value): Kind => ({
      type,
      value: () => valueOf(this.below(2001) - 1000),
    });
    const decimal = (text: string): Value => [Decimal128.fromString(text), text];
    const long = (value: bigint): Value => [Long.fromBigInt(value), String(value)];
    const day = (date: Date): Value => [date, date.toISOString().slice(0, 10)];
    return [
      of(t.string(), () => same(this.pick(TEXTS))),
      of(t.boolean(), (n) => same(n > 0)),
      this.integers(2 ** 7, t.byte()),
      this.integers(2 ** 15, t.short()),
      this.integers(2 ** 31),
      of(t.long(), (n) => long(BigInt(n < 0 ? -1 : 1) * 2n ** 62n + BigInt(n))),
      of(t.float(), (n) => [new Double(Math.fround(n / 7)), Math.fround(n / 7)]),
      of(t.double(), (n) => [new Double(n / 7), n / 7]),
      of(t.decimal(9, 2), (n) => decimal(`${n}.50`)),
      of(t.decimal(38, 4), (n) => decimal(`${n || 1}00000000000000000000.0001`)),
      of(t.decimal(), (n) => decimal(`${n}.250`)),
      of(t.timestamp(), (n) => [new Date(n * 1_234_567_891), n * 1_234_567_891]),
      of(t.day(), (n) => day(new Date(n * 20 * DAY_MS))),
      of(t.objectId(), (n) => ID_KINDS[2][1](n + 1000)),
      of(t.uuid(), (n) => ID_KINDS[3][1](n + 1000)),
      of(t.binary(), (n) => [new Binary(Buffer.from(hex(n + 1000, 4), 'hex')), hex(n + 1000, 4)]),
      of(t.any(), (n) => (n < 0 ? [n, `${n}`] : [[`${n}`], `["${n}"]`])),
      of(t.null(), () => same(null)),
    ];
  }

  private containers(depth: number): Kind[] {
    const [item, entry, fields] = [this.anyKind(depth - 1), this.anyKind(depth - 1), this.someFields(3, depth - 1)];
    const some = (kind: Kind): Value[] => Array.from({ length: this.below(4) }, () => this.orNull(kind));
    const list = (values: Value[]): Value => [values.map(([stored]) => stored), values.map(([, expected]) => expected)];
    const keyed = (values: unknown): object =>
      Object.fromEntries((values as unknown[]).map((value, i) => [`k${i}`, value]));
    return [
      { type: t.array(item.type.nullable() as DataType<unknown, false>), value: () => list(some(item)) },
      {
        type: t.map(entry.type.nullable() as DataType<unknown, false>),
        value: () => list(some(entry)).map(keyed) as unknown as Value,
      },
      { type: t.struct(this.typesOf(fields)), value: () => this.struct(fields) },
    ];
  }

  private anyKind(depth: number): Kind {
    return this.pick(depth > 0 && this.below(3) === 0 ? this.containers(depth) : this.scalars());
  }

  private someFields(count: number, depth: number): Fields {
    const names = new Set(Array.from({ length: count }, () => this.pick(NAMES)));
    return [...names].map((name) => [name, this.anyKind(depth)]);
  }

  private typesOf(fields: Fields): Record<string, DataType> {
    return Object.fromEntries(fields.map(([name, { type }]) => [name, type.nullable().optional()]));
  }

  private orNull({ type, value }: Kind): Value {
    return type.shape.kind !== 'any' && this.below(6) === 0 ? same(null) : value();
  }

  private struct(fields: Fields): Value {
    const values = fields.filter(() => this.below(8) > 0).map(([name, kind]) => [name, this.orNull(kind)] as const);
    return [
      Object.fromEntries(values.map(([name, [stored]]) => [name, stored])),
      Object.fromEntries(values.flatMap(([name, [, expected]]) => (expected === null ? [] : [[name, expected]]))),
    ];
  }
}

export function sorted(rows: readonly any[]): object[] {
  return rows.toSorted((a, b) => (a._id < b._id ? -1 : 1));
}
