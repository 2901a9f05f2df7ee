import { isFieldName } from '../bson/adopt.js';
import { ConfigError } from '../support/errors.js';
import { rule, type Rule } from '../support/options.js';
import { quote, show, suggest } from '../support/text.js';
import { DataType, type Field } from './data-type.js';

/** The type of a whole document. Made by `t.struct`. */
export class Schema<Value = unknown> extends DataType<Value, false> {
  readonly fields: readonly Field[];

  /** @internal */
  constructor(fields: readonly Field[]) {
    const names = new Set<string>();
    for (const { name, type } of fields) {
      if (!isFieldName(name))
        throw new ConfigError(`${show(name)} cannot name a BSON field. Remove the zero character or lone surrogate.`);
      if (names.has(name)) throw new ConfigError(`The field ${quote(name)} is named twice. Keep one.`);
      names.add(name);
      checkType(type, `The field ${quote(name)}`);
    }
    const frozen = Object.freeze(fields.map(({ name, type }) => Object.freeze({ name, type })));
    super({ kind: 'struct', fields: frozen });
    this.fields = frozen;
  }

  /** @internal */
  indexOf(name: string): number {
    const index = this.fields.findIndex((field) => field.name === name);
    if (index >= 0) return index;
    throw new ConfigError(
      `The schema has no field ${show(name)}. ${suggest(
        String(name),
        this.fields.map((field) => field.name),
      )}`,
    );
  }
}

export function checkType(type: unknown, subject: string): asserts type is DataType {
  if (type instanceof DataType) return;
  const remedy =
    typeof type === 'function'
      ? 'Call it, as in t.string().'
      : 'Make one with t, such as t.string() or t.struct({ … }).';
  throw new ConfigError(`${subject} has ${show(type)} where a type belongs. ${remedy}`);
}

export const isSchema: Rule = rule(
  'a schema, such as t.struct({ _id: t.objectId(), name: t.string() })',
  (value) => value instanceof Schema,
);

export function checkSchema(schema: unknown, owner: string): asserts schema is Schema {
  if (!isSchema.test(schema)) throw new ConfigError(`${owner} needs ${isSchema.expected}, not ${show(schema)}.`);
}
