import { BSON } from 'mongodb';
import { parseJson } from '../support/json.js';
import { isPlainObject } from '../support/objects.js';
import { show } from '../support/text.js';
import { fitsInt64 } from './adopt.js';

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?/gs;
const ZONED_TIME = /^[+-]?\d{4,6}-\d\d-\d\d(T[\d:.]+(Z|[+-]\d\d:?\d\d))?$/;

/** JSON.parse would round a long integer, and would not tell 5.0 from 5. */
function exactNumber(token: string): string {
  if (token.startsWith('"')) return token;
  if (/[.eE]/.test(token)) return `{"$numberDouble":"${token}"}`;
  if (Number.isSafeInteger(Number(token))) return token;
  return fitsInt64(BigInt(token)) ? `{"$numberLong":"${token}"}` : `{"$numberDecimal":"${token}"}`;
}

function checkWrapper(key: string, value: unknown): unknown {
  if (key === '$date' && typeof value === 'string' && !(ZONED_TIME.test(value) && !Number.isNaN(Date.parse(value)))) {
    throw new Error(`the $date ${show(value)} is not an ISO time with a zone, such as "2024-01-31T12:00:00Z"`);
  }
  if (key === '$numberInt' && String(Number(value) | 0) !== value) throw new Error(`${show(value)} is no Int32`);
  // The bson package reads this as a regular expression and drops the other keys.
  if (
    isPlainObject(value) &&
    typeof value.$regex === 'string' &&
    Object.keys(value).some((name) => !/^\$(regex|options)$/.test(name))
  ) {
    throw new Error('$regex stands beside another operator; give each its own clause of an $and');
  }
  return value;
}

/** Parses Extended JSON with every digit kept, whatever the host's time zone. Throws a plain Error. */
export function parseExtendedJson(text: string): unknown {
  const json = text.replace(/^\ufeff/, '');
  // Run on the user's own text, so that a syntax error's position is right.
  parseJson(json);
  JSON.parse(json, checkWrapper);
  return BSON.EJSON.parse(json.replace(STRING_OR_NUMBER, exactNumber), { relaxed: false });
}
