import { Binary, Decimal128, Double, Long, ObjectId, UUID } from 'mongodb';
import { t } from 'tidemark';

export const EveryType = t.struct({
  id: t.objectId(),
  text: t.string().nullable(),
  yes: t.boolean(),
  small: t.byte(),
  long: t.long(),
  double: t.double(),
  money: t.decimal(10, 2).nullable(),
  wide: t.decimal(38, 4),
  free: t.decimal(),
  at: t.timestamp(),
  day: t.day(),
  uuid: t.uuid(),
  bytes: t.binary(),
  nothing: t.null(),
  any: t.any(),
  lists: t.array(
    t.array(t.struct({ n: t.long(), inner: t.struct({ s: t.string() }).nullable() }).nullable()).nullable(),
  ),
  map: t.map(t.double().nullable()).nullable(),
});

const decimal = (text: string) => Decimal128.fromString(text);

const full = {
  id: new ObjectId('650000000000000000000001'),
  text: 'é😀\n',
  yes: true,
  small: -128,
  long: -(2n ** 63n),
  double: -0,
  money: decimal('-12.50'),
  wide: decimal('-123456789012345678901234567890.1234'),
  free: decimal('1.0E+300'),
  at: new Date(-1),
  day: new Date('1960-02-29Z'),
  uuid: new UUID('00010203-0405-4607-8809-0a0b0c0d0e0f'),
  bytes: new Binary(Buffer.from([0, 255])),
  nothing: null,
  any: { a: [new Double(5), Long.fromString('9007199254740993')] },
  lists: [[{ n: 1n, inner: { s: 'a' } }, null, { n: 2n, inner: null }], [], null],
  map: { 'a.b': 0.1, none: null },
};

export const everyTypeRows = [
  full,
  { ...full, text: null, yes: false, double: 0, money: null, any: null, lists: [], map: null },
];
