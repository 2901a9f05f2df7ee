import type { SchemaElement } from 'hyparquet-writer';
import type { DataType, ScalarKind } from '../../../../schema/data-type.js';
import { t } from '../../../../schema/t.js';
import { ConfigError } from '../../../../support/errors.js';
import { quote } from '../../../../support/text.js';

type ColumnType = Omit<SchemaElement, 'name'>;

/** A table's files have timestamps in microseconds, as its format demands, and a checksum for each page. */
export type Flavor = 'plain' | 'table';

export const MAP_KEY: DataType = t.string();

// The specification wants each annotation twice: as a logical type, and as a converted type for older readers.
const TEXT: ColumnType = { type: 'BYTE_ARRAY', converted_type: 'UTF8', logical_type: { type: 'STRING' } };
const LEAVES: Record<ScalarKind, ColumnType> = {
  string: TEXT,
  objectId: TEXT,
  any: TEXT,
  boolean: { type: 'BOOLEAN' },
  byte: { type: 'INT32', converted_type: 'INT_8', logical_type: { type: 'INTEGER', bitWidth: 8, isSigned: true } },
  short: { type: 'INT32', converted_type: 'INT_16', logical_type: { type: 'INTEGER', bitWidth: 16, isSigned: true } },
  integer: { type: 'INT32' },
  long: { type: 'INT64' },
  float: { type: 'FLOAT' },
  double: { type: 'DOUBLE' },
  timestamp: {
    type: 'INT64',
    converted_type: 'TIMESTAMP_MILLIS',
    logical_type: { type: 'TIMESTAMP', isAdjustedToUTC: true, unit: 'MILLIS' },
  },
  day: { type: 'INT32', converted_type: 'DATE', logical_type: { type: 'DATE' } },
  uuid: { type: 'FIXED_LEN_BYTE_ARRAY', type_length: 16, logical_type: { type: 'UUID' } },
  binary: { type: 'BYTE_ARRAY' },
  null: { type: 'INT32', logical_type: { type: 'NULL' } },
};

const MICROS: ColumnType = {
  type: 'INT64',
  converted_type: 'TIMESTAMP_MICROS',
  logical_type: { type: 'TIMESTAMP', isAdjustedToUTC: true, unit: 'MICROS' },
};

/** A field and all inside it, in Parquet's depth-first order. */
export function elementsOf(name: string, type: DataType, flavor: Flavor): SchemaElement[] {
  const { shape } = type;
  const self = { name, repetition_type: type.mayLackValue ? 'OPTIONAL' : 'REQUIRED' } as const;
  switch (shape.kind) {
    case 'struct':
      if (shape.fields.length === 0)
        throw new ConfigError(
          ({ isJob }) =>
            `Parquet cannot hold the struct ${quote(name)}, which has no fields. Give it one, or declare it as ${isJob ? 'ANY' : 't.any()'}.`,
          { reason: 'unsupportedType', facts: { field: name } },
        );
      return [
        { ...self, num_children: shape.fields.length },
        ...shape.fields.flatMap((field) => elementsOf(field.name, field.type, flavor)),
      ];
    case 'array':
      return [
        { ...self, converted_type: 'LIST', logical_type: { type: 'LIST' }, num_children: 1 },
        { name: 'list', repetition_type: 'REPEATED', num_children: 1 },
        ...elementsOf('element', shape.element, flavor),
      ];
    case 'map':
      return [
        { ...self, converted_type: 'MAP', logical_type: { type: 'MAP' }, num_children: 1 },
        { name: 'key_value', repetition_type: 'REPEATED', num_children: 2 },
        ...elementsOf('key', MAP_KEY, flavor),
        ...elementsOf('value', shape.element, flavor),
      ];
    case 'decimal': {
      const { precision, scale } = shape;
      if (precision === undefined) return [{ ...self, ...TEXT }];
      const physical: ColumnType =
        precision <= 18 ? { type: 'INT64' } : { type: 'FIXED_LEN_BYTE_ARRAY', type_length: 16 };
      const logical = { type: 'DECIMAL', precision, scale: scale ?? 0 } as const;
      return [{ ...self, ...physical, converted_type: 'DECIMAL', logical_type: logical, precision, scale }];
    }
    default:
      return [{ ...self, ...(shape.kind === 'timestamp' && flavor === 'table' ? MICROS : LEAVES[shape.kind]) }];
  }
}
