import { parseExtendedJson } from '../../bson/extended-json.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { serializeValue } from '../../bson/serialize.js';
import { Tag } from '../../bson/tags.js';
import type { Span } from '../../bson/values.js';
import type { WriteOptionRules } from './options.js';

/** The id fields of a document as a tree, whose leaves are the ids. */
export type IdPaths = ReadonlyMap<string, IdPaths | 'id'>;

export function idPathsOf(paths: readonly string[]): IdPaths {
  const firstSteps = new Set(paths.map((path) => path.split('.')[0]));
  const below = (step: string): string[] =>
    paths.filter((path) => path.startsWith(`${step}.`)).map((path) => path.slice(step.length + 1));
  return new Map([...firstSteps].map((step) => [step, paths.includes(step) ? 'id' : idPathsOf(below(step))]));
}

export interface RewriteRules extends Pick<WriteOptionRules, 'ignoreNullValues' | 'convertJson'> {
  /** Whether a null `_id` is a document's own. Otherwise it says that the row has none. */
  readonly keepsNullId: boolean;
}

/** The BSON that a text spells, or undefined if it is to stay text. */
function convertedJson(text: string, mode: RewriteRules['convertJson']): ReturnType<typeof serializeValue> | undefined {
  // Most text fails at its first character, which spares an exception.
  if (!(mode === 'objectOrArrayOnly' ? /^\s*[{[]/ : /^\s*([-{["\d]|true|false|null)/).test(text)) return undefined;
  try {
    JSON.parse(text);
    return serializeValue(parseExtendedJson(text));
  } catch {
    return undefined;
  }
}

/** Copies a document or an array with the rules applied to all but its ids. Working on BSON reaches inside `t.any()` too. */
export function rewrite(
  input: BsonInput,
  container: Pick<Span, 'tag' | 'at'>,
  output: BsonOutput,
  rules: RewriteRules,
  ids?: IdPaths,
): void {
  const start = output.beginDocument();
  let count = 0;
  for (const element of input.elements(container.at)) {
    const inner = ids?.get(input.name(element));
    const converted =
      inner !== 'id' && rules.convertJson && element.tag === Tag.String
        ? convertedJson(input.text(element.at, element.end), rules.convertJson)
        : undefined;
    const source = converted?.input ?? input;
    const value = converted ?? element;
    const isOwnId = inner === 'id' && rules.keepsNullId && input.isNamed(element, '_id');
    if (rules.ignoreNullValues && value.tag === Tag.Null && !isOwnId) continue;
    if (container.tag === Tag.Array) output.item(value.tag, count++);
    else output.element(value.tag, input.bytes.subarray(element.nameAt, element.at));
    if (inner === 'id' || (value.tag !== Tag.Document && value.tag !== Tag.Array))
      output.copy(source.bytes, value.at, value.end);
    else rewrite(source, value, output, converted ? { ...rules, convertJson: false } : rules, inner);
  }
  output.endDocument(start);
}
