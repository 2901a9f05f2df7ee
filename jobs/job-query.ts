import { ownQuery } from '../src/reader/where.js';
import type { DataType } from '../src/schema/data-type.js';
import { isPlainObject, type Fields } from '../src/support/objects.js';
import { quote } from '../src/support/text.js';
import { TimeText } from './job-file.js';
import type { Places } from './places.js';

function typeAt(type: DataType | undefined, path: string): DataType | undefined {
  for (const step of path.split('.')) {
    while (type?.shape.kind === 'array') type = type.shape.element;
    const shape = type?.shape;
    if (shape?.kind === 'struct') type = shape.fields.find(({ name }) => name === step)?.type;
    else type = shape?.kind === 'map' ? shape.element : undefined;
  }
  return type;
}

function timeJson({ text, isQuoted, refusal }: TimeText, key: string, type: DataType | undefined): string {
  const kind = type?.shape.kind;
  const isTime = key === '$date' || kind === 'timestamp' || kind === 'day';
  if (!isTime && (isQuoted || kind === 'string')) return JSON.stringify(text);
  if (!isTime)
    throw refusal(
      `${quote(text)} could be a time or a text. Write { $date: ${text} } for a time, or put it in quotes.`,
    );
  const iso = text.length === 10 ? `${text}T00:00:00Z` : text.replace(' ', 'T');
  if (!/(Z|[+-]\d\d:?\d\d)$/.test(iso))
    throw refusal(`the time ${quote(text)} has no zone. End it with Z, or with an offset such as +01:00.`);
  return JSON.stringify(key === '$date' ? iso : { $date: iso });
}

/** A filter or a pipeline as Extended JSON text. A part that spells no value is refused at its own line. */
export function queryText(query: object, subject: string, places: Places, type?: DataType): string {
  const parts = new Map<object, string>();
  const text = queryJson(query, type, '', parts);
  try {
    ownQuery(text, subject);
  } catch {
    // The innermost come first.
    for (const [part, json] of parts) places.check(part as Fields, () => ownQuery(json, subject), Object.keys(part)[0]);
  }
  return text;
}

/** A value under a field that `type` knows as a time or an id becomes one. `parts` gets the text of each mapping. */
function queryJson(value: unknown, type: DataType | undefined, key: string, parts: Map<object, string>): string {
  if (value instanceof TimeText) return timeJson(value, key, type);
  if (Array.isArray(value)) return `[${value.map((item) => queryJson(item, type, key, parts)).join()}]`;
  if (isPlainObject(value)) {
    const fields = Object.entries(value).map(
      ([name, part]) =>
        `${JSON.stringify(name)}:${queryJson(part, name.startsWith('$') ? type : typeAt(type, name), name, parts)}`,
    );
    parts.set(value, `{${fields.join()}}`);
    return parts.get(value)!;
  }
  if (key.startsWith('$number')) return JSON.stringify(String(value));
  if (type?.shape.kind === 'objectId' && key !== '$oid' && /^[0-9a-f]{24}$/i.test(String(value)))
    return JSON.stringify({ $oid: value });
  return typeof value === 'bigint' ? String(value) : JSON.stringify(value);
}
