import { ConfigError } from '../support/errors.js';
import { MAX_DEPTH, MAX_SCHEMA_FIELDS } from '../support/limits.js';
import { DataType, type Field } from './data-type.js';
import { Observed } from './infer.js';
import type { Allowed } from './json-schema/allowed.js';
import { isDocument, propertiesOf, TypeChooser } from './json-schema/types.js';
import { Schema } from './schema.js';

/**
 * Inferred fields, with what a validator says of the places where the sample had no value. Documents may be older than
 * their validator, so it never overrules a value that was seen. Names in `except` are left as they are.
 */
export function withUnsampled(
  fields: readonly Field[],
  seen: Observed,
  validator: Allowed,
  except: readonly string[],
): Field[] {
  // The id and the rescued field may be yet to come.
  const fieldsLeft = fields.reduce((left, { type }) => left - 1 - type.fieldCount, MAX_SCHEMA_FIELDS - 2);
  return new Completion(fieldsLeft).fields(fields, seen, validator, 1, except);
}

class Completion {
  constructor(private fieldsLeft: number) {}

  fields(
    sampled: readonly Field[],
    seen: Observed,
    allowed: Allowed,
    depth: number,
    except: readonly string[] = [],
  ): Field[] {
    const described = propertiesOf(allowed);
    for (const name of except) described.delete(name);
    const fields = sampled.map(({ name, type }) => {
      const property = described.get(name);
      return { name, type: property ? this.type(type, seen.fields.get(name)!, property, depth) : type };
    });
    for (const [name, property] of described) {
      const type = seen.fields.has(name) ? undefined : this.described(property, depth, 1);
      if (type) fields.push({ name, type: type.nullable().optional() });
    }
    return fields;
  }

  private type(sampled: DataType, seen: Observed, allowed: Allowed, depth: number): DataType {
    const { shape, isNullable, isOptional } = sampled;
    const sawOnlyNull = [...seen.sightings.keys()].every((sighting) => sighting === 'null');
    if (sawOnlyNull || (shape.kind === 'map' && seen.fields.size === 0 && isDocument(allowed))) {
      const type = this.described(allowed, depth, 0);
      return type?.modified({ isNullable: isNullable || type.isNullable, isOptional }) ?? sampled;
    }
    if (shape.kind === 'struct')
      return new Schema(this.fields(shape.fields, seen, allowed, depth + 1)).modified({ isNullable, isOptional });
    if (!('element' in shape)) return sampled;
    const inner = shape.kind === 'array' ? allowed.items : allowed.rest;
    if (!inner) return sampled;
    const values = shape.kind === 'array' ? (seen.items ?? new Observed()) : seen.allValues();
    return new DataType({ ...shape, element: this.type(shape.element, values, inner, depth + 1) }, sampled);
  }

  /** Undefined for a part that is too wide or too deep for the schema. */
  private described(allowed: Allowed, depth: number, ownFields: number): DataType | undefined {
    if (depth >= MAX_DEPTH) return undefined;
    try {
      const type = new TypeChooser(true).type(allowed, depth).exact();
      if (ownFields + type.fieldCount > this.fieldsLeft) return undefined;
      this.fieldsLeft -= ownFields + type.fieldCount;
      return type;
    } catch (error) {
      if (error instanceof ConfigError) return undefined;
      throw error;
    }
  }
}
