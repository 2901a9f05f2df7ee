import { isFieldName } from '../bson/adopt.js';
import { ConfigError } from '../support/errors.js';
import type { Flat } from '../support/objects.js';
import { checkArgument, is, rule, type Rule } from '../support/options.js';
import { quote, show, suggest } from '../support/text.js';
import { DataType, type Field, type FieldTypes, type RowOf } from './data-type.js';
import type { Model } from './model.js';
import { printDDL, printJson, printTypeScript, type SchemaJSON } from './print.js';

/** By its usual name, since a row's type does not tell the rescued field from a map. */
type WithoutRescued<Value> = Flat<Omit<Value, '_rescued'>>;

/** The type of a whole document. Made by `t.struct`. */
export class Schema<out Value = unknown> extends DataType<Value, false> {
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

  /** A schema of only these fields. It has no rescued field, since that would hold the others. */
  pick<Name extends keyof Value & string>(...names: Name[]): Schema<WithoutRescued<Pick<Value, Name>>> {
    const columns = names.map((name) => this.indexOf(name));
    if (columns.includes(this.rescuedColumn))
      throw new ConfigError(
        'pick() cannot keep the rescued field, which holds whole documents. Use df.drop() instead.',
      );
    return this.#withFields(columns.map((column) => this.fields[column]));
  }

  /** A schema without these fields, and without the rescued field, since that would hold them. */
  omit<Name extends keyof Value & string>(...names: Name[]): Schema<WithoutRescued<Omit<Value, Name>>> {
    const omitted = [this.rescuedColumn, ...names.map((name) => this.indexOf(name))];
    return this.#withFields(this.fields.filter((_, column) => !omitted.includes(column)));
  }

  /** A schema with these fields too. One whose name is taken replaces that field. */
  extend<Types extends FieldTypes>(types: Types): Schema<Flat<Omit<Value, keyof Types> & RowOf<Types>>> {
    checkArgument(types, is.object, 'schema.extend()');
    const fields = new Map(this.fields.map((field) => [field.name, field]));
    for (const [name, type] of Object.entries(types)) fields.set(name, { name, type });
    return this.#withFields([...fields.values()]);
  }

  #withFields<NewValue>(fields: readonly Field[]): Schema<NewValue> {
    if (this.shape.kind !== 'struct' || !this.shape.model) return new Schema(fields);
    throw new ConfigError(
      "The fields of a model's schema are those of its class. Declare another class, or use df.select() or df.drop().",
    );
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
    return this.withParts((part) => (part.isRescued ? part.modified({ isRescued: false, wasRescued: true }) : part));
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
