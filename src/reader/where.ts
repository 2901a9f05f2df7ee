import { hash } from 'node:crypto';
import { BSON } from 'mongodb';
import { adopt } from '../bson/adopt.js';
import { parseExtendedJson } from '../bson/extended-json.js';
import { Mismatch } from '../bson/mismatch.js';
import { withWrappersRead } from '../bson/wrappers.js';
import { ConfigError } from '../support/errors.js';
import { MAX_DOCUMENT_BYTES } from '../support/limits.js';
import { isPlainObject, type Fields } from '../support/objects.js';
import { badOption, inOption, ownedBy } from '../support/options.js';
import { messageOf, quote, shorten, show } from '../support/text.js';
import { worded, type Wording } from '../support/wording.js';

const TOP_LEVEL_OPERATORS = [
  '$and',
  '$or',
  '$nor',
  '$expr',
  '$text',
  '$jsonSchema',
  '$comment',
  '$sampleRate',
  '$where',
  '$alwaysTrue',
  '$alwaysFalse',
];

/** `fault` follows the query's name. */
export function badQuery(subject: Wording, fault: Wording, cause?: unknown): ConfigError {
  const details = cause === undefined ? undefined : { cause };
  return new ConfigError((audience) => `${worded(subject, audience)} ${worded(fault, audience)}`, details);
}

function readWrappers(query: unknown, subject: Wording): unknown {
  try {
    return adopt(withWrappersRead(query));
  } catch (cause) {
    throw badQuery(
      subject,
      `has a part in Extended JSON that spells no value: ${messageOf(cause)}. Correct it.`,
      cause,
    );
  }
}

/** A private copy of a query that the user gave as values or as Extended JSON text. */
export function ownQuery(given: unknown, subject: Wording): unknown {
  let query: unknown;
  try {
    query = typeof given === 'string' ? adopt(parseExtendedJson(given)) : readWrappers(adopt(given), subject);
  } catch (cause) {
    if (cause instanceof Mismatch) {
      throw badQuery(
        subject,
        `has ${cause.found} at ${shorten(cause.path) || 'its top'}, where MongoDB needs ${cause.expected}. Give a value, or leave the key out.`,
      );
    }
    if (typeof given !== 'string') throw cause;
    const fault = `is not valid Extended JSON: ${messageOf(cause)}. Correct the text`;
    throw badQuery(subject, ({ isJob }) => `${fault}${isJob ? '' : ', or pass an object'}.`, cause);
  }
  if (BSON.calculateObjectSize({ query }) > MAX_DOCUMENT_BYTES)
    throw badQuery(subject, 'is larger than 16 MiB. Split it over several reads.');
  return query;
}

export function parseWhere(given: unknown): Fields {
  const parsed = given === undefined ? {} : inOption('where', () => ownQuery(given, ownedBy('DBReader', 'where')));
  const where = parsed instanceof Map ? { $and: [parsed] } : parsed;
  if (!isPlainObject(where))
    throw badOption('DBReader', 'where', `where must be one filter, such as { status: 'paid' }, not ${show(where)}.`);
  const stage = Object.keys(where).find((key) => key.startsWith('$') && !TOP_LEVEL_OPERATORS.includes(key));
  if (stage === undefined) return where;
  const remedy =
    stage === '$match'
      ? 'Pass what is inside the $match.'
      : "It takes the body of a $match, such as { status: 'paid' }.";
  const fault = `where cannot start with ${quote(stage)}, which is a pipeline stage or belongs under a field. ${remedy}`;
  throw badOption('DBReader', `where.${stage}`, fault);
}

/** Equal for a query given as text and as values, since 5 and Int32(5) print alike. */
export function hashQuery(where: Fields, stages: readonly Fields[]): string {
  const plain = BSON.deserialize(BSON.serialize({ where, stages }), { bsonRegExp: true });
  return hash('sha256', BSON.serialize(plain)).slice(0, 16);
}
