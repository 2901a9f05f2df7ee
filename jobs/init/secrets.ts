import { isPath } from '../../src/masks/paths.js';
import type { DataType, Field } from '../../src/schema/data-type.js';
import type { Observed, Sighting } from '../../src/schema/infer.js';
import { Schema } from '../../src/schema/schema.js';
import { listed } from '../whole-database.js';

/** How a secret's name ends, once its words are joined by spaces. */
const SECRET =
  /(pass ?(word|phrase|code)s?|\b(pass|passwd|pwd|secrets?|(access|auth|refresh)? ?token|(access|api|auth|refresh) tokens|jwt|salt|credentials?|t?otp|ssn|cv[vc]|(api|access|private|secret|signing|encryption) ?keys?|(card|social security) ?number|credit ?card|(recovery|backup) codes?))( ?(hash|digest|encrypted))?$/;

/** What a field such as `hasPassword` holds. */
const HARMLESS: readonly Sighting[] = ['boolean', 'timestamp'];

/** By its name alone. */
export function looksSecret(path: string): boolean {
  const words =
    path
      .replace(/([a-z\d])([A-Z])/g, '$1 $2')
      .toLowerCase()
      .match(/[a-z]+/g) ?? [];
  return SECRET.test(words.join(' '));
}

function isHarmless(seen: Observed | undefined, type?: DataType): boolean {
  if (!seen) return HARMLESS.some((kind) => kind === type?.shape.kind);
  const sightings = [...seen.sightings.keys()].filter((each) => each !== 'null');
  return sightings.length > 0 && sightings.every((each) => HARMLESS.includes(each));
}

/** The keys of a map are data, so a path through one begins with `**`. */
function secretsBelow(type: DataType | undefined, seen: Observed | undefined, prefix: string): string[] {
  const shape = type?.shape;
  if (shape?.kind === 'array') return secretsBelow(shape.element, seen?.items, prefix);
  if (shape?.kind === 'map') {
    const keys = [...(seen?.fields ?? [])].filter(([name, inner]) => looksSecret(name) && !isHarmless(inner));
    return [...keys.map(([name]) => prefix + name), ...secretsBelow(shape.element, seen?.allValues(), '**.')];
  }
  const types = new Map(shape?.kind === 'struct' ? shape.fields.map((field) => [field.name, field.type]) : []);
  const found = [...new Set([...types.keys(), ...(seen?.fields.keys() ?? [])])].flatMap((name) => {
    const path = prefix + name;
    const inner = seen?.fields.get(name);
    if (name === '_id') return [];
    return looksSecret(name) && !isHarmless(inner, types.get(name))
      ? [path]
      : secretsBelow(types.get(name), inner, `${path}.`);
  });
  return [...found, ...(seen?.items ? secretsBelow(undefined, seen.items, prefix) : [])];
}

/** No path can spell a name such as `a*`, but `**` gets past it. */
function asRule(path: string): string {
  return isPath(path) ? path : `**.${path.split('.').at(-1)}`;
}

/** The paths that look like secrets, as `fields` takes them. */
export function secretsIn(fields: readonly Field[], seen?: Observed): string[] {
  return [...new Set(secretsBelow(new Schema(fields), seen, '').map(asRule))].filter(isPath);
}

export function secretsNote(paths: readonly string[]): string {
  const subject = paths.length === 1 ? 'looks like a secret, and is' : 'look like secrets, and are';
  return `${listed(paths)} ${subject} copied unless a rule under fields says drop.`;
}
