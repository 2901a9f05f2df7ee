import { DataType, type Field, type ScalarKind } from '../../schema/data-type.js';
import { Schema } from '../../schema/schema.js';
import { SPARK_NAMES, sparkName } from '../../schema/spark-names.js';
import { isWidening } from '../../schema/widen.js';
import { ConfigError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { printable, quote } from '../../support/text.js';
import { substituteFor } from '../../support/unique-names.js';
import { layoutOf } from '../files/formats/parquet/layout.js';
import { isMoved, Partitioner, type PartitionLevel } from '../files/partitions.js';
import { isStoredAsText, storedType, type StoredField, type StoredSchema } from '../lake/stored-schema.js';

/** What a table's `metaData` action says of its columns. */
export interface ColumnMetadata {
  readonly schemaString: string;
  readonly partitionColumns: readonly string[];
}

/** The columns that a table needs for a source's rows. It keeps those that it has. */
export interface TableSchema extends StoredSchema, ColumnMetadata {
  /** The source's fields that are new or have new fields inside. Older files read as null there. */
  readonly added: readonly string[];
  /** Those in which a type changes, so that all files must be written again in the same commit. */
  readonly widened: readonly string[];
}

export interface SchemaTerms {
  readonly target: string;
  readonly log: Log;
  readonly partitionBy?: readonly PartitionLevel[];
}

type TypeJson =
  | string
  | { readonly type: 'struct'; readonly fields: readonly ColumnJson[] }
  | { readonly type: 'array'; readonly elementType: TypeJson; readonly containsNull: boolean }
  | {
      readonly type: 'map';
      readonly keyType: TypeJson;
      readonly valueType: TypeJson;
      readonly valueContainsNull: boolean;
    };

interface ColumnJson {
  readonly name: string;
  readonly type: TypeJson;
  readonly nullable: boolean;
  readonly metadata?: Readonly<Record<string, string | undefined>>;
}

/** Our notes in a column's metadata. The field that a substitute name stands for. */
const FIELD = 'tidemark.field';
/** The level of `partitionBy` that a column is computed by. */
const LEVEL = 'tidemark.partition';
/** What the strings at the bottom of a column stand for, where that decides what it may become. */
const HOLDS = 'tidemark.holds';
type Holds = 'decimal' | 'nothing';

/** What Spark refuses in a name, unless the table maps its columns, which many readers lack. And a byte order mark. */
const FORBIDDEN = /[ ,;{}()=\p{Cc}\ufeff]/gu;
/** Spark adds columns of these names while it applies deletion vectors. */
const RESERVED = /^(_metadata|_tmp_metadata_row_index|__delta_internal_\w+)$/i;

const folded = (name: string): string => name.toLowerCase().toUpperCase().toLowerCase();
const fieldOf = ({ name, metadata }: ColumnJson): string => metadata?.[FIELD] ?? name;
const columnsOf = (schemaString: string): ColumnJson[] => (JSON.parse(schemaString) as { fields: ColumnJson[] }).fields;

/** A table's columns as they are. Throws if one has a type that we cannot read and write. */
export function storedSchemaOf({ schemaString, partitionColumns }: ColumnMetadata, target: string): StoredSchema {
  return { schema: new Schema(columnsOf(schemaString).map((column) => storedField(column, target))), partitionColumns };
}

function storedField({ name, type, metadata = {} }: ColumnJson, target: string): StoredField {
  // hyparquet drops the mark from a file's names, so the column would be read as null.
  if (name.startsWith('\ufeff'))
    throw new ConfigError(
      `${printable(target)}: the name of the column ${quote(name)} starts with a byte order mark. Write to a new table.`,
      { reason: 'columnMismatch', facts: { target, field: name } },
    );
  const level = metadata[LEVEL] === undefined ? undefined : (JSON.parse(metadata[LEVEL]) as PartitionLevel);
  return { name, type: parseType(type, name, target), field: metadata[FIELD], level };
}

function parseType(json: TypeJson, column: string, target: string): DataType {
  if (typeof json === 'string') {
    const [, precision, scale] = /^decimal\((\d+),\s*(\d+)\)$/.exec(json) ?? [];
    if (precision) return storedType({ kind: 'decimal', precision: Number(precision), scale: Number(scale) });
    const kind = (Object.keys(SPARK_NAMES) as ScalarKind[]).find((kind) => SPARK_NAMES[kind]![0] === json);
    if (kind && kind !== 'null') return storedType({ kind });
  } else if (json.type === 'struct') {
    return storedType({ kind: 'struct', fields: json.fields.map((field) => storedField(field, target)) });
  } else if (json.type === 'array' || json.keyType === 'string') {
    const element = parseType(json.type === 'array' ? json.elementType : json.valueType, column, target);
    return storedType({ kind: json.type, element });
  }
  throw new ConfigError(
    `${printable(target)}: the column ${quote(column)} has the type ${printable(JSON.stringify(json))}, which tidemark cannot write. Write to a new table.`,
    { reason: 'unsupportedType', facts: { field: column } },
  );
}

/** Throws if the table cannot hold such rows. Without `existing`, it is the schema of a new table. */
export function tableSchemaOf(source: Schema, existing: ColumnMetadata | undefined, terms: SchemaTerms): TableSchema {
  const { target, log, partitionBy = [] } = terms;
  // Both refuse what plain Parquet refuses.
  layoutOf(source);
  if (partitionBy.length > 0) new Partitioner(partitionBy, source, target, log);
  const planner = new Planner(terms);
  const earlier = existing ? columnsOf(existing.schemaString) : [];
  const columns = planner.struct(source.fields, earlier, []);
  const partitionColumns = existing?.partitionColumns ?? partitionBy.map((level) => partitionColumn(level, columns));
  if (existing) checkPartitions(columns, partitionColumns, terms);
  const text = JSON.stringify({ type: 'struct', fields: columns });
  const isSame = existing && JSON.stringify(columns) === JSON.stringify(earlier);
  const metadata = { schemaString: isSame ? existing.schemaString : text, partitionColumns };
  const [added, widened] = [[...planner.added], [...planner.widened]];
  return { ...storedSchemaOf(metadata, target), schemaString: metadata.schemaString, added, widened };
}

const levelText = ({ name, field, unit }: PartitionLevel): string => JSON.stringify({ name, field, unit });

/** Adds the level's column, unless it is a field's own. */
function partitionColumn(level: PartitionLevel, columns: ColumnJson[]): string {
  if (isMoved(level)) return columns.find((column) => fieldOf(column) === level.field)!.name;
  const name = freeName(level.name, new Set(columns.map((column) => folded(column.name))));
  columns.push({ name, type: 'string', nullable: true, metadata: { [LEVEL]: levelText(level) } });
  return name;
}

/** A writer without `partitionBy` follows the table. */
function checkPartitions(columns: readonly ColumnJson[], names: readonly string[], terms: SchemaTerms): void {
  const { target, partitionBy = [] } = terms;
  const own = names.map((name) => {
    const column = columns.find((column) => column.name === name)!;
    return column.metadata?.[LEVEL] ?? levelText({ name: fieldOf(column), field: fieldOf(column) });
  });
  if (partitionBy.length === 0 || partitionBy.map(levelText).join() === own.join()) return;
  const state = own.length > 0 ? `is partitioned by ${printable(own.join(', '))}` : 'has no partitions';
  throw new ConfigError(
    `${printable(target)}: the table ${state}, and partitionBy asks for others. Remove partitionBy, or copy the source again to an empty folder.`,
    { reason: 'partitionsDiffer', facts: { target, partitionColumns: names } },
  );
}

function isFree(name: string, taken: ReadonlySet<string>): boolean {
  return name !== '' && name.search(FORBIDDEN) < 0 && !RESERVED.test(name) && !taken.has(folded(name));
}

/** The name itself, or else a substitute that depends on nothing but it. */
function freeName(wanted: string, taken: Set<string>): string {
  const usable = wanted.replace(FORBIDDEN, '_').replace(/^__delta/i, '_delta');
  let name = wanted;
  for (let seed = wanted; !isFree(name, taken); seed += '\0') name = substituteFor(usable, seed);
  taken.add(folded(name));
  return name;
}

function holdsOf(type: DataType): Holds | undefined {
  const { shape } = type;
  if ('element' in shape) return holdsOf(shape.element);
  if (shape.kind === 'null' || type.isPlaceholder) return 'nothing';
  return shape.kind === 'decimal' && shape.precision === undefined ? 'decimal' : undefined;
}

function bottomOf(json: TypeJson): TypeJson {
  if (typeof json === 'string' || json.type === 'struct') return json;
  return bottomOf(json.type === 'array' ? json.elementType : json.valueType);
}

/** Fits a source's fields to a table's columns, and notes what that changes. */
class Planner {
  readonly added = new Set<string>();
  readonly widened = new Set<string>();

  constructor(private readonly terms: SchemaTerms) {}

  struct(fields: readonly Field[], earlier: readonly ColumnJson[], path: readonly string[]): ColumnJson[] {
    const open = new Map(fields.map((field) => [field.name, field.type]));
    const columns = earlier.map((column) => {
      if (column.metadata?.[LEVEL] !== undefined) return column;
      const name = fieldOf(column);
      const type = open.get(name);
      open.delete(name);
      if (!column.nullable && (!type || type.mayLackValue)) throw this.notNull([...path, name]);
      return type ? this.column(type, column, [...path, name]) : column;
    });
    const names = this.namesFor([...open.keys()], earlier, path);
    for (const [field, type] of open) {
      const name = names.get(field)!;
      const metadata = { [FIELD]: name === field ? undefined : field, [HOLDS]: holdsOf(type) };
      columns.push({ name, type: this.newType(type, [...path, field]), nullable: true, metadata });
      this.added.add(path[0] ?? field);
    }
    return columns;
  }

  /** The order of the fields has no bearing. Of names that differ in case alone, the one in small letters keeps its own. */
  private namesFor(fields: string[], earlier: readonly ColumnJson[], path: readonly string[]): Map<string, string> {
    const { target, log } = this.terms;
    const taken = new Set(earlier.map(({ name }) => folded(name)));
    const names = new Map<string, string>();
    fields.sort().reverse();
    for (const field of fields) if (isFree(field, taken)) names.set(field, freeName(field, taken));
    for (const field of fields.filter((field) => !names.has(field))) {
      const [column, whole] = [freeName(field, taken), [...path, field].join('.')];
      if (whole === '_id') throw this.mismatch([field], 'differs in case alone from a column of the table');
      const cause = isFree(field, new Set())
        ? 'another differs from it in case alone'
        : 'not every engine takes that name';
      log.warn(
        `${printable(target)}: the field ${quote(whole)} goes into the column ${quote(column)}, since ${cause}.`,
        'nameSubstituted',
        { target, field: whole, column },
      );
      names.set(field, column);
    }
    return names;
  }

  private newType(type: DataType, path: readonly string[]): TypeJson {
    const { shape } = type;
    if (shape.kind === 'struct') return { type: 'struct', fields: this.struct(shape.fields, [], path) };
    if (!('element' in shape)) return isStoredAsText(shape) ? 'string' : sparkName(shape, 'json');
    const inner = this.newType(shape.element, path);
    if (shape.kind === 'array') return { type: 'array', elementType: inner, containsNull: true };
    return { type: 'map', keyType: 'string', valueType: inner, valueContainsNull: true };
  }

  private column(type: DataType, column: ColumnJson, path: readonly string[]): ColumnJson {
    const held = column.metadata?.[HOLDS] as Holds | undefined;
    const json = this.fit(type, column.type, held, path);
    const isSame = bottomOf(json) === bottomOf(column.type);
    const holds = held === 'nothing' || (!isSame && bottomOf(json) === 'string') ? holdsOf(type) : held;
    return { ...column, type: json, metadata: { ...column.metadata, [HOLDS]: holds } };
  }

  private fit(type: DataType, json: TypeJson, held: Holds | undefined, path: readonly string[]): TypeJson {
    const { shape } = type;
    if (shape.kind === 'null' || type.isPlaceholder) return json;
    if (typeof json === 'string') {
      if (json === 'string' && isStoredAsText(shape)) return json;
      const own = held === 'decimal' ? new DataType({ kind: 'decimal' }) : parseType(json, path[0], this.terms.target);
      const [column, field] = [own.exact(), new DataType(shape).exact()];
      if (String(column) === String(field) || isWidening(field, column)) return json;
      if (held === 'nothing' || isWidening(column, field)) {
        this.widened.add(path[0]);
        return this.newType(type, path);
      }
    } else if (json.type === 'struct') {
      if (shape.kind === 'struct') return { ...json, fields: this.struct(shape.fields, json.fields, path) };
    } else if (shape.kind === json.type && 'element' in shape) {
      const takesNull = json.type === 'array' ? json.containsNull : json.valueContainsNull;
      if (!takesNull && shape.element.mayLackValue) throw this.notNull(path);
      if (json.type === 'array') return { ...json, elementType: this.fit(shape.element, json.elementType, held, path) };
      return { ...json, valueType: this.fit(shape.element, json.valueType, held, path) };
    }
    const column = typeof json === 'string' ? json : json.type;
    throw this.mismatch(path, `has the type ${type}, and its column has ${printable(column)}`);
  }

  private notNull(path: readonly string[]): ConfigError {
    return this.mismatch(path, 'may lack a value, and its column takes no null');
  }

  private mismatch(path: readonly string[], fault: string): ConfigError {
    const { target } = this.terms;
    return new ConfigError(
      `${printable(target)}: the field ${quote(path.join('.'))} ${fault}. Change the schema, or copy the source again to an empty folder.`,
      { reason: 'columnMismatch', facts: { target, field: path[0] } },
    );
  }
}
