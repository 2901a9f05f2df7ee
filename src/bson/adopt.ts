import { types } from 'node:util';
import {
  Binary,
  BSONRegExp,
  BSONSymbol,
  Code,
  Decimal128,
  Double,
  Int32,
  Long,
  MaxKey,
  MinKey,
  ObjectId,
  Timestamp,
  type DBRef,
} from 'mongodb';
import { MAX_DEPTH } from '../support/limits.js';
import { isPlainObject, setField, type Fields } from '../support/objects.js';
import { hasOwnOrder, orderedEntries } from './key-order.js';
import { Mismatch } from './mismatch.js';

/** The name of a value's `bson` class, whichever copy of the package made it. A document cannot pose as one. */
export function bsonClassOf(value: unknown): string | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  const name = (value as { _bsontype?: string })._bsontype;
  if (name === undefined || Object.hasOwn(value, '_bsontype')) return undefined;
  return name === 'ObjectID' ? 'ObjectId' : name;
}

/** The time of a Date or of a luxon DateTime, NaN for any other value. */
export function millisecondsOf(value: unknown): number {
  if (value instanceof Date || types.isDate(value)) return value.getTime();
  const time = value as { isLuxonDateTime?: boolean; toMillis?: () => number } | null | undefined;
  return time?.isLuxonDateTime === true && typeof time.toMillis === 'function' ? time.toMillis() : NaN;
}

export function fitsInt64(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

export function isFieldName(name: unknown): name is string {
  return typeof name === 'string' && !name.includes('\0') && name.isWellFormed();
}

/**
 * A deep copy of a user's value in the driver's own `bson` classes. The driver refuses classes of another major
 * version, and in silence drops functions, nulls `undefined` and writes an invalid Date as 1970: here all of those
 * throw a Mismatch. With `omitUndefined`, a field that is `undefined` counts as missing.
 */
export function adopt(value: unknown, omitUndefined: boolean = false, depth: number = 0): unknown {
  if (depth > MAX_DEPTH) throw Mismatch.tooDeep();
  if (value === null || typeof value === 'number' || typeof value === 'boolean') return value;
  if (typeof value === 'string' && value.isWellFormed()) return value;
  if (typeof value === 'bigint' && fitsInt64(value)) return value;
  if (typeof value !== 'object') throw Mismatch.notBson(value);

  const child = (item: unknown, step: string | number): unknown => {
    try {
      if (typeof step === 'string' && !isFieldName(step)) throw Mismatch.notBson(step, 'a field name');
      return adopt(item, omitUndefined, depth + 1);
    } catch (error) {
      throw Mismatch.under(error, step);
    }
  };
  if (Array.isArray(value)) return Array.from(value, child);
  const bsonClass = bsonClassOf(value);
  if (bsonClass) return adoptClass(bsonClass, value, (inner) => child(inner, bsonClass));
  if (types.isUint8Array(value)) return value;
  // The driver drops the flag s, and sends g as s.
  if (types.isRegExp(value)) return new BSONRegExp(value.source, value.flags.replace(/[^imsu]/g, ''));
  const time = millisecondsOf(value);
  if (!Number.isNaN(time)) return new Date(time);

  const entries = entriesOf(value);
  if (!entries) throw Mismatch.notBson(value);
  const fields = entries
    .filter(([, item]) => item !== undefined || !omitUndefined)
    .map(([name, item]) => [name, child(item, name)] as const);
  // The driver takes an object with a field named _bsontype for one of its classes.
  if (types.isMap(value) || hasOwnOrder(value) || Object.hasOwn(value, '_bsontype')) return new Map(fields);
  const document: Fields = {};
  for (const [name, item] of fields) setField(document, name, item);
  return document;
}

/** True for an object that stands for a document: a literal, or an instance of a user's class. */
function isDocumentObject(value: unknown): value is Fields {
  if (isPlainObject(value)) return true;
  return (
    Object.prototype.toString.call(value) === '[object Object]' &&
    !bsonClassOf(value) &&
    !(value as Fields).isLuxonDateTime
  );
}

/** The fields of a document object or of a Map with text keys. */
export function entriesOf(value: unknown): [string, unknown][] | undefined {
  if (isDocumentObject(value)) return orderedEntries(value);
  if (!types.isMap(value)) return undefined;
  const entries = [...value];
  return entries.every(([key]) => typeof key === 'string') ? (entries as [string, unknown][]) : undefined;
}

/** The fields of a value that can be a struct, a DBRef too. */
export function documentOf(value: unknown): Fields | undefined {
  // Asking for a prototype is a call into the runtime, and nearly all rows are literals.
  if ((value as Fields | null | undefined)?.constructor === Object || isDocumentObject(value)) return value as Fields;
  return bsonClassOf(value) === 'DBRef' ? dbRefFields(value as DBRef) : undefined;
}

function dbRefFields({ collection, oid, db, fields }: DBRef): Fields {
  return { $ref: collection, $id: oid, ...(db == null ? {} : { $db: db }), ...fields };
}

function adoptClass(bsonClass: string, value: object, child: (inner: unknown) => unknown): unknown {
  switch (bsonClass) {
    case 'ObjectId':
      return value instanceof ObjectId ? value : new ObjectId((value as ObjectId).toHexString());
    case 'Decimal128':
      return new Decimal128((value as Decimal128).bytes);
    case 'Int32':
      return new Int32((value as Int32).value);
    case 'Double':
      return new Double((value as Double).value);
    case 'Long': {
      const { low, high, unsigned } = value as Long;
      if (unsigned && high < 0) break;
      return new Long(low, high);
    }
    case 'Timestamp':
      return new Timestamp({ t: (value as Timestamp).high >>> 0, i: (value as Timestamp).low >>> 0 });
    case 'Binary': {
      const { buffer, position, sub_type } = value as Binary;
      return new Binary(buffer.subarray(0, position), sub_type);
    }
    case 'BSONRegExp':
      return Object.assign(new BSONRegExp((value as BSONRegExp).pattern), { options: (value as BSONRegExp).options });
    case 'BSONSymbol':
      return new BSONSymbol((value as BSONSymbol).value);
    case 'Code':
      return new Code((value as Code).code, child((value as Code).scope ?? null) as Fields | null);
    case 'DBRef':
      return child(dbRefFields(value as DBRef));
    case 'MinKey':
      return new MinKey();
    case 'MaxKey':
      return new MaxKey();
  }
  throw Mismatch.notBson(value);
}
