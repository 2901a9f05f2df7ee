import { isFieldName } from '../bson/adopt.js';
import { ConfigError } from '../support/errors.js';
import { checkArgument, rule, type Rule } from '../support/options.js';
import { quote, show, suggest } from '../support/text.js';
import { DataType, type Field } from './data-type.js';
import type { Model } from './model.js';
import { printDDL, printJson, printTypeScript, type SchemaJSON } from './print.js';

/** The type of a whole document. Made by `t.struct`. */
export class Schema<Value = unknown> extends DataType<Value, false> {
  readonly fields: readonly Field[];

  /** @internal */
  constructor(fields: readonly Field[], model?: Model) {
    const names = new Set<string>();
    for (const { name, type } of fields) {
      if (!isFieldName(name))
        throw new ConfigError(`${show(name)} cannot name a BSON field. Remove the zero character or lone surrogate.`);
      if (names.has(name)) throw new ConfigError(`The field ${quote(name)} is named twice. Keep one.`);
      names.add(name);
      checkType(type, `The field ${quote(name)}`);
    }
    const frozen = Object.freeze(fields.map((field) => Object.freeze({ ...field })));
    super({ kind: 'struct', fields: frozen, ...(model && { model }) });
    this.fields = frozen;
  }

  override coerce(): Schema<Value> {
    return super.coerce() as Schema<Value>;
  }

  override exact(): Schema<Value> {
    return super.exact() as Schema<Value>;
  }

  /** @internal */
  get idType(): DataType | undefined {
    return this.fields.find(({ name }) => name === '_id')?.type;
  }

  /** @internal The index of the `t.rescued()` field, or -1. */
  get rescuedColumn(): number {
    return this.fields.findIndex(({ type }) => type.isRescued);
  }

  /** @internal With the rescued field as an ordinary one, for rows that its original does not stand for. */
  withoutRescue(): Schema<Value> {
    if (this.rescuedColumn < 0) return this;
    return this.withParts((part) => part.modified({ isRescued: false }));
  }

  /** @internal */
  override withParts(change: (part: DataType) => DataType): Schema<Value> {
    const fields = this.fields.map((field) => ({ ...field, type: change(field.type) }));
    return new Schema(fields, this.shape.kind === 'struct' ? this.shape.model : undefined);
  }

  /** Spark's schema JSON. What Spark cannot say is kept in each field's metadata, so `parseSchema` gives the same types back. */
  toJSON(): SchemaJSON {
    return printJson(this.fields);
  }

  /** Spark's DDL. A type that Spark lacks is printed as the nearest that it has. */
  toDDL(): string {
    return printDDL(this.fields) || 'STRUCT<>';
  }

  /** The `t.struct({ … })` expression that makes this schema. */
  toTypeScript(): string {
    return printTypeScript(this);
  }

  /** @internal */
  indexOf(name: string): number {
    const index = this.fields.findIndex((field) => (field.property ?? field.name) === name);
    if (index >= 0) return index;
    const names = this.fields.map((field) => field.property ?? field.name);
    throw new ConfigError(`The schema has no field ${show(name)}. ${suggest(String(name), names)}`);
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
  'a schema, such as t.struct({ _id: t.objectId(), name: t.string() }) or schemaOf(Model)',
  (value) => value instanceof Schema,
);

export function checkSchema(schema: unknown, owner: string): asserts schema is Schema {
  checkArgument(schema, isSchema, owner);
}
