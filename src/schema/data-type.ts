import { ConfigError } from '../support/errors.js';
import { MAX_DEPTH, MAX_SCHEMA_FIELDS } from '../support/limits.js';
import type { Flat } from '../support/objects.js';
import { plural } from '../support/text.js';
import type { Model } from './model.js';

export type ScalarKind =
  | 'string'
  | 'boolean'
  | 'byte'
  | 'short'
  | 'integer'
  | 'long'
  | 'double'
  | 'float'
  | 'timestamp'
  | 'day'
  | 'objectId'
  | 'uuid'
  | 'binary'
  | 'null'
  | 'any';

/** A named member of a struct. */
export interface Field {
  readonly name: string;
  readonly type: DataType;
  /** The property of a model that holds the field, where `@Expose` gives it another name. */
  readonly property?: string;
}

/** What a type holds, apart from its modifiers. */
export type TypeShape =
  | {
      readonly kind: ScalarKind;
      /** Set on the string that `t.uuidText()` makes. */
      readonly readsUuid?: true;
    }
  | { readonly kind: 'decimal'; readonly precision?: number; readonly scale?: number }
  | { readonly kind: 'array' | 'map'; readonly element: DataType }
  | {
      readonly kind: 'struct';
      readonly fields: readonly Field[];
      /** @internal */
      readonly model?: Model;
    };

export function isUuidText(shape: TypeShape): boolean {
  return 'readsUuid' in shape;
}

export interface Modifiers {
  readonly isNullable?: boolean;
  readonly isOptional?: boolean;
  readonly coerces?: boolean;
  readonly isExact?: boolean;
  readonly isRescued?: boolean;
  readonly wasRescued?: boolean;
  readonly isPlaceholder?: boolean;
  readonly readsDoubles?: boolean;
}

function checkRescued(shape: TypeShape): void {
  const isMisplaced = (type: DataType): boolean =>
    (type.isRescued && shape.kind !== 'struct') || childrenOf(type.shape).some((child) => child.isRescued);
  if (childrenOf(shape).some(isMisplaced))
    throw new ConfigError('A rescued field holds a whole document, so it cannot be nested. Move it to the top level.');
  const rescued = shape.kind === 'struct' ? shape.fields.filter(({ type }) => type.isRescued) : [];
  if (rescued.length > 1) throw new ConfigError('A schema may have one rescued field. Remove the others.');
  if (rescued[0]?.name === '_id') throw new ConfigError('_id cannot be the rescued field. Name that field _rescued.');
}

declare const rowValue: unique symbol;

function childrenOf(shape: TypeShape): readonly DataType[] {
  if (shape.kind === 'struct') return shape.fields.map((field) => field.type);
  return 'element' in shape ? [shape.element] : [];
}

/** The type of a field. Made by `t`, and never changed: each modifier gives a new type. */
export class DataType<Value = unknown, IsOptional extends boolean = boolean> {
  declare readonly [rowValue]: { value: Value };
  readonly shape: TypeShape;
  readonly isNullable: boolean;
  readonly isOptional: IsOptional;
  readonly coerces: boolean;
  /** Of an array, a map or a struct: whether all that is inside is exact. */
  readonly isExact: boolean;
  /** Whether this is `t.rescued()`, whose values are held as those of `t.any()` are. */
  readonly isRescued: boolean;
  /** @internal Whether this was the rescued field, before a step made it an ordinary one. Masks must still reach it. */
  readonly wasRescued: boolean;
  /** @internal Whether this is an `any` that stands where no value has been seen yet. */
  readonly isPlaceholder: boolean;
  /** @internal Whether this is a decimal that was widened to take doubles too. */
  readonly readsDoubles: boolean;
  /** @internal How many fields lie inside, at any depth. */
  readonly fieldCount: number;
  /** @internal Whether there are models at any depth, and whether any of them has work to do. */
  readonly models: { readonly exist: boolean; readonly transform: boolean; readonly constrain: boolean };
  readonly #depth: number;

  /** @internal */
  constructor(shape: TypeShape, modifiers: Modifiers = {}) {
    this.shape = Object.freeze(shape);
    this.isNullable = modifiers.isNullable ?? false;
    this.isOptional = (modifiers.isOptional ?? false) as IsOptional;
    this.coerces = modifiers.coerces ?? false;
    this.isRescued = modifiers.isRescued ?? false;
    this.wasRescued = modifiers.wasRescued ?? false;
    this.isPlaceholder = shape.kind === 'any' && !this.isRescued && modifiers.isPlaceholder === true;
    this.readsDoubles = shape.kind === 'decimal' && modifiers.readsDoubles === true;
    checkRescued(shape);
    const children = childrenOf(shape);
    this.isExact = children.length > 0 ? children.every((child) => child.isExact) : (modifiers.isExact ?? false);
    const model = shape.kind === 'struct' ? shape.model : undefined;
    this.models = {
      exist: model !== undefined || children.some(({ models }) => models.exist),
      transform: model?.transforms || children.some(({ models }) => models.transform),
      constrain: model?.isConstrained || children.some(({ models }) => models.constrain),
    };
    this.#depth = children.reduce((deepest, child) => Math.max(deepest, child.#depth + 1), 0);
    this.fieldCount = children.reduce(
      (sum, child) => sum + child.fieldCount,
      shape.kind === 'struct' ? children.length : 0,
    );
    if (this.#depth > MAX_DEPTH) {
      throw new ConfigError(
        `A schema may nest ${MAX_DEPTH} levels, and this one has more. Give the deep part the type any.`,
      );
    }
    if (this.fieldCount > MAX_SCHEMA_FIELDS) {
      throw new ConfigError(
        `A schema may have ${plural(MAX_SCHEMA_FIELDS, 'field')}, and this one has more. Give the wide part the type map or any.`,
      );
    }
  }

  /** @internal Whether a value may be null or missing. */
  get mayLackValue(): boolean {
    return this.isNullable || this.isOptional || this.shape.kind === 'any' || this.shape.kind === 'null';
  }

  /** Allows null. A missing field reads as null, unless the type is optional too. */
  nullable(): DataType<Value | null, IsOptional> {
    return this.modified({ isNullable: true });
  }

  /** Allows the field to be missing. It stays missing in rows and when written. */
  optional(): DataType<Value, true> {
    return this.modified({ isOptional: true });
  }

  /**
   * Also takes values of other types: anything as text, text that spells a number, a time or an id, a time as its day,
   * and a decimal as a double or back. On an array, a map or a struct, it applies to all that is inside.
   */
  coerce(): DataType<Value, IsOptional> {
    return this.withParts((part) => part.coerce()) ?? this.modified({ coerces: true, isExact: false });
  }

  /**
   * Takes only values that are written back equal: a string reads only strings, and a timestamp only dates. Numbers may
   * still widen. On an array, a map or a struct, it applies to all that is inside and does not coerce.
   */
  exact(): DataType<Value, IsOptional> {
    // A part that coerces has been told to, and stays so.
    const exactPart = (part: DataType): DataType => (part.coerces ? part : part.exact());
    return this.withParts(exactPart) ?? this.modified({ coerces: false, isExact: true });
  }

  /** @internal With each type directly inside it changed. Undefined for a type that holds no others. */
  withParts(change: (part: DataType) => DataType): DataType<Value, IsOptional> | undefined {
    const { shape } = this;
    if ('element' in shape) return new DataType({ ...shape, element: change(shape.element) }, this);
    if (shape.kind !== 'struct') return undefined;
    return new DataType(
      { ...shape, fields: shape.fields.map((field) => ({ ...field, type: change(field.type) })) },
      this,
    );
  }

  /** @internal */
  modified<NewValue, NewOptional extends boolean>(changes: Modifiers): DataType<NewValue, NewOptional> {
    return new DataType(this.shape, { ...this, ...changes });
  }

  /** The type's name, as messages give it. */
  toString(): string {
    const { shape } = this;
    if (this.isRescued) return 'rescued';
    if (shape.kind === 'decimal' && shape.precision !== undefined) return `decimal(${shape.precision}, ${shape.scale})`;
    return 'element' in shape ? `${shape.kind}<${shape.element}>` : shape.kind;
  }
}

/** The row type of a schema, or the value type of a field. */
export type Row<Type extends DataType> = Type[typeof rowValue]['value'];

export type FieldTypes = Readonly<Record<string, DataType>>;

export type RowOf<Types extends FieldTypes> = Flat<
  { -readonly [K in keyof Types as Types[K]['isOptional'] extends false ? K : never]: Row<Types[K]> } & {
    -readonly [K in keyof Types as Types[K]['isOptional'] extends false ? never : K]?: Row<Types[K]>;
  }
>;
