import { ConfigError } from '../../support/errors.js';
import { isPlainObject, type Fields } from '../../support/objects.js';
import { Schema } from '../schema.js';
import { t } from '../t.js';
import type { Allowed } from './allowed.js';
import { readJsonSchema } from './read.js';
import { hasTypedRest, isDocument, propertiesOf, TypeChooser } from './types.js';

const KEYWORDS = ['$schema', '$ref', 'bsonType', 'properties', 'items', 'anyOf', 'oneOf', 'allOf'];

/** A validator, alone or as `createCollection`, `collMod` and `listCollections` hold it. */
function validatorIn(json: Fields): unknown {
  if (['$jsonSchema', '$and', '$or'].some((key) => key in json)) return json;
  return json.validator ?? (isPlainObject(json.options) ? json.options.validator : undefined);
}

/** Tells JSON Schema from Spark's JSON, whose top is always a struct. */
export function isJsonSchema(json: unknown): json is Fields {
  if (!isPlainObject(json) || (typeof json.type === 'string' && json.type.toLowerCase() === 'struct')) return false;
  return json.type === 'object' || KEYWORDS.some((key) => key in json) || validatorIn(json) !== undefined;
}

/** A validator is a query. Its operators other than `$jsonSchema` describe no fields. */
function asJsonSchema(validator: unknown): unknown {
  if (!isPlainObject(validator)) return true;
  const { $jsonSchema = true, $and, $or } = validator;
  const parts = [
    ...(Array.isArray($and) ? $and.map(asJsonSchema) : []),
    ...(Array.isArray($or) ? [{ anyOf: $or.map(asJsonSchema) }] : []),
  ];
  return parts.length > 0 ? { allOf: [$jsonSchema, ...parts] } : $jsonSchema;
}

export function readValidator(validator: unknown): Allowed {
  return readJsonSchema(asJsonSchema(validator), 'validator');
}

/** Reads JSON Schema, or a validator that holds one. */
export function parseJsonSchema(json: Fields): Schema {
  const validator = validatorIn(json);
  const allowed = validator === undefined ? readJsonSchema(json, 'unknown') : readValidator(validator);
  const chooser = new TypeChooser(false);
  return chooser.tracker.locating(() => {
    if (allowed.sorts && !isDocument(allowed))
      throw new ConfigError('it does not describe a document. Give the schema of one, whose type is "object".');
    if (allowed.properties.size === 0 && propertiesOf(allowed).size === 0) {
      const where = validator === undefined ? 'properties' : 'the properties of $jsonSchema';
      throw new ConfigError(`it names no fields. List them under ${where}, or infer a schema.`);
    }
    if (hasTypedRest(allowed)) {
      throw new ConfigError(
        'it gives a type to fields of any name, and a row has only named ones. Remove additionalProperties and patternProperties there, and list the fields under properties.',
      );
    }
    const fields = chooser.fields(allowed);
    // Schemas often leave the id to the driver. A copy without it could not tell a changed document from a new one.
    if (!allowed.properties.has('_id') && !allowed.required.has('_id'))
      fields.push({ name: '_id', type: t.any().optional() });
    return new Schema(fields.sort((a, b) => Number(b.name === '_id') - Number(a.name === '_id'))).exact();
  });
}
