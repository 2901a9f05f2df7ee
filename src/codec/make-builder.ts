import type { DataType } from '../schema/data-type.js';
import type { Builder, Repair } from './builder.js';
import { AnyBuilder } from './types/any.js';
import { ArrayBuilder } from './types/array.js';
import { BinaryBuilder } from './types/binary.js';
import { BooleanBuilder } from './types/boolean.js';
import { DayBuilder } from './types/day.js';
import { DecimalBuilder } from './types/decimal.js';
import { DoubleBuilder } from './types/double.js';
import { IntegerBuilder } from './types/integer.js';
import { LongBuilder } from './types/long.js';
import { MapBuilder } from './types/map.js';
import { NullBuilder } from './types/null.js';
import { ObjectIdBuilder } from './types/object-id.js';
import { StringBuilder } from './types/string.js';
import { StructBuilder } from './types/struct.js';
import { TimestampBuilder } from './types/timestamp.js';
import { UuidBuilder } from './types/uuid.js';

/** With `repairs`, a nullable value that does not fit becomes null and is listed there. */
export function makeBuilder(type: DataType, repairs?: Repair[]): Builder {
  const builder = builderOf(type, (child) => makeBuilder(child, repairs));
  if (type.isNullable) builder.repairs = repairs;
  return builder;
}

function builderOf(type: DataType, child: (type: DataType) => Builder): Builder {
  const { shape } = type;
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
      return new DoubleBuilder(type, new Float32Array());
    case 'double':
      return new DoubleBuilder(type, new Float64Array());
    case 'decimal':
      return new DecimalBuilder(type, shape.precision, shape.scale);
    case 'timestamp':
      return new TimestampBuilder(type);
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
      return new AnyBuilder(type);
    case 'array':
      return new ArrayBuilder(type, child(shape.element));
    case 'map':
      return new MapBuilder(type, child(shape.element));
    case 'struct':
      return new StructBuilder(
        type,
        shape.fields,
        shape.fields.map((field) => child(field.type)),
      );
  }
}
