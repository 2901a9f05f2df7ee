import { Binary, BSON, MongoClient } from 'mongodb';
import { adopt, bsonClassOf } from '../bson/adopt.js';
import { ConfigError } from '../support/errors.js';
import { getOrAdd, isPlainObject, setField, type Fields } from '../support/objects.js';

/** Each `bson` value tells its package's major version here, and a serializer refuses any but its own. */
const VERSION = Symbol.for('@@mdb.bson.version');
/** Its serializer is the oldest that can write our values. */
const OLDEST_VERSION = 6;

/** A client, a database, a collection, a session, and a cursor or its iterator each have one of these. */
const DRIVER_METHODS = ['startSession', 'command', 'insertOne', 'endSession', 'next'];

const adapted = new WeakMap<object, MongoClient>();

/**
 * A client that takes and gives our `bson` values, whichever copy of the driver made it. Mongoose brings its own copy,
 * whose classes are not ours.
 */
export function withOwnValues(client: object): MongoClient {
  if (client instanceof MongoClient) return client;
  return getOrAdd(adapted, client, () => new DriverAdapter(bsonVersionOf(client as MongoClient)).inward(client));
}

function bsonVersionOf(client: MongoClient): number {
  const session = client.startSession();
  const version: number = Reflect.get(session.id?.id ?? {}, VERSION) ?? 0;
  session.endSession().catch(() => {});
  if (version >= OLDEST_VERSION) return version;
  throw new ConfigError(
    'MongoDB: the client comes from a mongodb driver older than 6, as in Mongoose 7. Upgrade that, or pass uri instead.',
  );
}

/** A document with `change` applied to each object in it that is no document or list. Unchanged parts are not copied. */
function mapValues(value: unknown, change: (value: object) => unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (!Array.isArray(value) && !(value instanceof Map) && !isPlainObject(value)) return change(value);
  const before: unknown[] = value instanceof Map ? [...value.values()] : Object.values(value);
  const after = before.map((item) => mapValues(item, change));
  if (after.every((item, index) => Object.is(item, before[index]))) return value;
  if (Array.isArray(value)) return after;
  if (value instanceof Map) return new Map([...value.keys()].map((key, index) => [key, after[index]]));
  const document: Fields = {};
  for (const [index, key] of Object.keys(value).entries()) setField(document, key, after[index]);
  return document;
}

/** Converts all that is passed to the other driver's objects, and all that they give. */
class DriverAdapter {
  private readonly originals = new WeakMap<object, object>();

  constructor(private readonly version: number) {}

  inward<Value>(given: unknown): Value {
    return mapValues(given, (value) => {
      if (value instanceof Promise) return value.then((result) => this.inward(result));
      if (bsonClassOf(value)) return ownValue(value);
      return DRIVER_METHODS.some((name) => typeof Reflect.get(value, name) === 'function') ? this.wrap(value) : value;
    }) as Value;
  }

  private outward(given: unknown): unknown {
    return mapValues(given, (value) => {
      if (!bsonClassOf(value) || Reflect.get(value, VERSION) === this.version)
        return this.originals.get(value) ?? value;
      // The other copy's classes are out of reach, but its serializer reads only what ours have too.
      return Object.create(value, {
        [VERSION]: { value: this.version },
        ...('scope' in value && { scope: { value: this.outward(value.scope) } }),
      });
    });
  }

  private wrap(original: object): object {
    const proxy = new Proxy(original, {
      get: (_, key) => {
        const member: unknown = Reflect.get(original, key);
        if (key === 'options' || key === 'constructor') return member;
        if (typeof member !== 'function') return this.inward(member);
        return (...parts: unknown[]) => this.inward(member.apply(original, this.outward(parts)));
      },
    });
    this.originals.set(proxy, original);
    return proxy;
  }
}

function ownValue(value: object): unknown {
  if (value instanceof BSON.BSONValue) return value;
  const own = adopt(value);
  return own instanceof Binary && own.sub_type === Binary.SUBTYPE_UUID && own.length() === 16 ? own.toUUID() : own;
}
