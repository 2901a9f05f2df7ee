import { ConfigError } from '../../support/errors.js';
import { MAX_DEPTH, MAX_SCHEMA_FIELDS } from '../../support/limits.js';
import { DataType, type Field } from '../data-type.js';
import { scalarFor, type Sighting } from '../infer.js';
import { Schema } from '../schema.js';
import { t } from '../t.js';
import { ANYTHING, either, meantSorts, NOTHING, type Allowed, type Sort } from './allowed.js';
import { PathTracker } from '../path-tracker.js';

/** What JSON's own types are taken for. A stored value of another type is then a mismatch, and is never converted. */
const USUAL: Partial<Record<Sort, Sighting>> = { text: 'string', number: 'double', whole: 'long' };

/** The types other than null. */
function sightingsOf(allowed: Allowed): Sighting[] {
  const sorts = meantSorts(allowed) ?? (['other'] as const);
  return [...new Set([...sorts].map((sort) => USUAL[sort] ?? (sort as Sighting)))].filter((sort) => sort !== 'null');
}

export function isDocument(allowed: Allowed): boolean {
  return String(sightingsOf(allowed)) === 'document';
}

/** Whether names other than the properties are data. To allow anything there says no more than to say nothing. */
export function hasTypedRest({ rest }: Allowed): boolean {
  return rest !== undefined && meantSorts(rest) !== undefined;
}

/** Each field that a document may have, with those that are only named as required. */
export function propertiesOf({ properties, required, rest }: Allowed): Map<string, Allowed> {
  const names = [...new Set([...properties.keys(), ...required])];
  const all = names.map((name) => [name, properties.get(name)?.allowed ?? rest ?? ANYTHING] as const);
  return new Map(all.filter(([, allowed]) => allowed !== NOTHING));
}

/** Chooses types. Under `isLoose` they are as inferred ones: any field may be null or missing. */
export class TypeChooser {
  readonly tracker = new PathTracker();
  /** Counted on the way, since references may lead to one part many times over. */
  private fieldCount = 0;

  constructor(private readonly isLoose: boolean) {}

  fields(allowed: Allowed, depth: number = 0): Field[] {
    return [...propertiesOf(allowed)].map(([name, property]) =>
      this.tracker.under(name, () => {
        if (++this.fieldCount > MAX_SCHEMA_FIELDS)
          throw new ConfigError('it has more than 10,000 fields. Declare the wide part as {"type": "object"}.');
        const type = this.type(property, depth + 1);
        if (this.isLoose) return { name, type: type.nullable().optional() };
        return { name, type: allowed.required.has(name) ? type : type.optional() };
      }),
    );
  }

  type(allowed: Allowed, depth: number = 0): DataType {
    if (depth > MAX_DEPTH)
      throw new ConfigError(`it nests more than ${MAX_DEPTH} levels. Declare the deep part as {}.`);
    if (allowed.sorts?.size === 0 && allowed !== NOTHING && !this.isLoose)
      throw new ConfigError('its parts allow no type in common. Remove one, or join them with anyOf.');
    const type = this.bare(allowed, depth);
    return allowed.sorts?.has('null') ? type.nullable() : type;
  }

  private bare(allowed: Allowed, depth: number): DataType {
    const sightings = sightingsOf(allowed);
    if (sightings.length === 0) return allowed.sorts?.has('null') && !this.isLoose ? t.null() : t.any();
    if (String(sightings) === 'array')
      return new DataType({ kind: 'array', element: this.type(allowed.items ?? ANYTHING, depth + 1) });
    if (String(sightings) !== 'document') return scalarFor(sightings);
    if (allowed.isStruct && !hasTypedRest(allowed)) return new Schema(this.fields(allowed, depth));
    const values = [...propertiesOf(allowed).values()].reduce(either, allowed.rest ?? ANYTHING);
    return new DataType({ kind: 'map', element: this.tracker.under('*', () => this.type(values, depth + 1)) });
  }
}
