import type { DataType } from '../schema/data-type.js';
import type { Builder, Repair } from './builder.js';
import type { OnUnknown } from './field-decoder.js';
import { AnyBuilder } from './types/any.js';
import { ArrayBuilder } from './types/array.js';
import { BinaryBuilder } from './types/binary.js';
import { BooleanBuilder } from './types/boolean.js';
import { DayBuilder } from './types/day.js';
import { DecimalBuilder } from './types/decimal.js';
import { DoubleBuilder } from './types/double.js';
import { IdStructBuilder } from './types/id-struct.js';
import { IntegerBuilder } from './types/integer.js';
import { LongBuilder } from './types/long.js';
import { MapBuilder } from './types/map.js';
import { NullBuilder } from './types/null.js';
import { ObjectIdBuilder } from './types/object-id.js';
import { mayBeSparse, SparseStructBuilder } from './types/sparse-struct.js';
import { StringBuilder } from './types/string.js';
import { StructBuilder } from './types/struct.js';
import { TimestampBuilder } from './types/timestamp.js';
import { UuidBuilder } from './types/uuid.js';

export interface BuildRules {
  /** Whether the type is that of whole documents, whose `_id` must stay as it is. */
  readonly guardsId?: boolean;
  /** With it, a nullable value that does not fit becomes null and is listed there. */
  readonly repairs?: Repair[];
  /** Whether an optional value that does not fit is repaired too, by leaving it out. */
  readonly omitsOptional?: boolean;
  /** Gives the listener for the struct at a path, in which `*` stands for the keys of a map. */
  readonly watchUnknown?: (path: readonly string[]) => OnUnknown;
  /** For bytes that come from a column. */
  readonly isTrusted?: boolean;
  /** Whether a nested struct may be held sparsely. Such a builder takes BSON only. */
  readonly allowsSparse?: boolean;
  /** Whether a value in the place of a placeholder is a mismatch, so that its type can be learned. */
  readonly guardsPlaceholders?: boolean;
}

export function makeBuilder(type: DataType, rules: BuildRules = {}, path: readonly string[] = []): Builder {
  const isInId = rules.guardsId === true && path[0] === '_id';
  const builder = builderOf(type, rules, path, isInId);
  if (!isInId && (type.isNullable || (type.isOptional && rules.omitsOptional))) builder.repairs = rules.repairs;
  return builder;
}

function builderOf(type: DataType, rules: BuildRules, path: readonly string[], isInId: boolean): Builder {
  const { shape } = type;
  const child = (inner: DataType, ...steps: string[]): Builder => makeBuilder(inner, rules, [...path, ...steps]);
  switch (shape.kind) {
    case 'string':
      return new StringBuilder(type);
    case 'boolean':
      return new BooleanBuilder(type);
    case 'byte':
      return new IntegerBuilder(type, new Int8Array());
    case 'short':
      return new IntegerBuilder(type, new Int16Array());
    case 'integer':
      return new IntegerBuilder(type, new Int32Array());
    case 'long':
      return new LongBuilder(type);
    case 'float':
      return new DoubleBuilder(type, new Float32Array(), !isInId && !type.isExact);
    case 'double':
      return new DoubleBuilder(type, new Float64Array());
    case 'decimal':
      return new DecimalBuilder(type, shape.precision, shape.scale);
    case 'timestamp':
      // BSON timestamps of one second would become one id.
      return new TimestampBuilder(isInId && !type.coerces ? type.exact() : type);
    case 'day':
      return new DayBuilder(type);
    case 'objectId':
      return new ObjectIdBuilder(type);
    case 'uuid':
      return new UuidBuilder(type);
    case 'binary':
      return new BinaryBuilder(type);
    case 'null':
      return new NullBuilder(type);
    case 'any':
      return new AnyBuilder(type, !type.isRescued && !rules.isTrusted, type.isPlaceholder && rules.guardsPlaceholders);
    case 'array':
      return new ArrayBuilder(type, child(shape.element));
    case 'map':
      return new MapBuilder(type, child(shape.element, '*'));
    case 'struct': {
      // A listener belongs to one path, so its builder cannot serve several fields.
      if (rules.allowsSparse && !rules.watchUnknown && path.length > 0 && !isInId && mayBeSparse(type, shape.fields)) {
        const plain = { ...rules, allowsSparse: false };
        return new SparseStructBuilder(type, shape.fields, {
          pool: (inner) => makeBuilder(inner, plain, [...path, '*']),
          dense: (isTrusted) => makeBuilder(type, isTrusted ? { isTrusted } : plain, path),
        });
      }
      const children = shape.fields.map((field) => child(field.type, field.name));
      return isInId
        ? new IdStructBuilder(type, shape.fields, children)
        : new StructBuilder(type, shape.fields, children, rules.watchUnknown?.(path));
    }
  }
}
