import { pickColumns } from '../../batch/reshape.js';
import type { StructVector } from '../../codec/types/struct.js';
import type { Vector } from '../../codec/vector.js';
import type { DataType } from '../../schema/data-type.js';
import { Schema } from '../../schema/schema.js';
import { ConfigError, WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { badOption, inOption, is, Mandatory, Optional, parseOptions } from '../../support/options.js';
import { printable, quote, suggest } from '../../support/text.js';
import { worded, type Wording } from '../../support/wording.js';
import type { Flavor } from './formats/parquet/elements.js';
import { escapeValue, NO_VALUE, timeText, UNIT_MS, type TimeUnit } from './hive.js';

/** A level of partition folders: a field, or a name for the folders and the field that gives their values. */
export type PartitionEntry = string | Readonly<PartitionLevel>;

export class PartitionLevel {
  @Mandatory(is.text)
  name!: string;

  /** It stays in the files. A dotted path leads into structs. */
  @Mandatory(is.text)
  field!: string;

  /** For a timestamp or a day. In UTC. */
  @Optional(is.oneOf('year', 'month', 'day', 'hour'))
  unit?: TimeUnit;
}

/** Tools skip a folder that starts with `_` or a dot, and not all of them unescape a name. */
const FOLDER_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}_ -]*$/u;
const KINDS = ['string', 'boolean', 'byte', 'short', 'integer', 'long', 'objectId', 'uuid', 'day', 'timestamp'];
const MAX_NAME_BYTES = 255;

/** Whether the folder's name takes the column's place. pyarrow refuses files that have it too. */
export const isMoved = ({ name, field, unit }: PartitionLevel): boolean => name === field && !unit;
const keepingColumn = ({ field }: PartitionLevel): string => `{ name: "part", field: ${quote(field)} }`;

export function parseLevels(entries: readonly PartitionEntry[]): PartitionLevel[] {
  const names = new Set<string>();
  const parse = (entry: PartitionEntry): PartitionLevel => {
    const given = typeof entry === 'string' ? { name: entry, field: entry } : entry;
    const level = parseOptions(PartitionLevel, given, 'FileDFWriter: partitionBy');
    if (!FOLDER_NAME.test(level.name)) {
      const fault = `partitionBy: ${quote(level.name)} cannot name folders. Start with a letter or digit, and go on with those, "_", "-" or spaces, as in ${keepingColumn(level)}.`;
      throw badOption('FileDFWriter', 'name', fault);
    }
    if (names.has(level.name.toLowerCase()))
      throw badOption('FileDFWriter', 'name', `partitionBy names ${quote(level.name)} twice. Keep one.`);
    names.add(level.name.toLowerCase());
    return level;
  };
  return entries.map((entry, index) => inOption(`partitionBy.${index}`, () => parse(entry)));
}

interface Located extends PartitionLevel {
  /** The index of the field in each struct on the way. */
  readonly path: readonly number[];
  readonly kind: string;
}

/** Gives each row of one schema its folder. */
export class Partitioner {
  /** The columns that stay in the files. */
  readonly schema: Schema;
  private readonly levels: readonly Located[];
  private readonly kept: readonly number[];

  /** Throws if such rows cannot be partitioned by these levels. */
  constructor(
    levels: readonly PartitionLevel[],
    own: Schema,
    private readonly target: string,
    private readonly log: Log,
    private readonly flavor: Flavor = 'plain',
  ) {
    this.levels = levels.map((level) => locate(level, own, target));
    const moved = this.levels.filter(isMoved).map(({ path }) => path[0]);
    this.kept = [...own.fields.keys()].filter((column) => !moved.includes(column));
    this.schema = new Schema(this.kept.map((column) => own.fields[column]));
    if (this.kept.length === 0)
      throw refusal(
        target,
        `takes every column, and leaves none for the files. Keep one, as with ${keepingColumn(levels[0])}`,
      );
    for (const { name } of levels) {
      // Most tools that query files ignore the case of a column's name.
      const clash = this.schema.fields.find((field) => field.name.toLowerCase() === name.toLowerCase());
      if (clash)
        throw refusal(
          target,
          `names folders ${quote(name)}, which would hide the column ${quote(clash.name)}. Choose another name`,
        );
    }
  }

  columnsOf(rows: StructVector): StructVector {
    const names = this.kept.map((column) => rows.names[column]);
    return pickColumns(rows, names, this.kept);
  }

  /** Each ends with a slash. */
  foldersOf(rows: StructVector): string[] {
    const folders = new Array<string>(rows.length).fill('');
    for (const level of this.levels) {
      const texts = mapValues(level, rows, (text) => this.folderOf(level, text));
      for (let row = 0; row < rows.length; row++) folders[row] += texts[row];
    }
    return folders;
  }

  private folderOf(level: Located, text: string | null): string {
    const { name, field, kind } = level;
    if (text === null || (text === '' && !isMoved(level))) return `${name}=${NO_VALUE}/`;
    // These would not come back from a table's log as they are.
    if (this.flavor === 'table' && (/^$|^\ufeff/.test(text) || (kind === 'day' && !/^(?!0000)\d{4}-/.test(text))))
      throw this.unfit(level, text, `cannot be a table's partition value. Partition by ${keepingColumn(level)}`);
    if (text === '') {
      this.log.warn(
        `${printable(this.target)}: an empty text in ${quote(field)} goes to the folder "${name}=", which Spark and Hive do not read. For them, partition by ${keepingColumn(level)}.`,
        'emptyPartitionValue',
        { target: this.target, field },
      );
    }
    if (text === NO_VALUE && isMoved(level))
      throw this.unfit(level, text, `would be read back as null. Partition by ${keepingColumn(level)}`);
    const folder = `${name}=${escapeValue(text)}`;
    if (Buffer.byteLength(folder) <= MAX_NAME_BYTES) return `${folder}/`;
    throw this.unfit(
      level,
      `${text.slice(0, 40)}…`,
      ({ isJob }) =>
        `is too long for a folder's name, which has at most ${MAX_NAME_BYTES} bytes. Partition by another field, or shorten it with ${isJob ? 'a pipeline' : 'map()'}`,
    );
  }

  private unfit({ field }: PartitionLevel, text: string, fault: Wording): WriteError {
    const { target } = this;
    return new WriteError(
      (audience) => `${printable(target)}: the value ${quote(text)} of ${quote(field)} ${worded(fault, audience)}.`,
      { reason: 'unfitPartitionValue', facts: { field }, target, written: 0 },
    );
  }
}

function locate(level: PartitionLevel, schema: Schema, target: string): Located {
  const { field, unit } = level;
  const path: number[] = [];
  let type: DataType = schema;
  for (const step of schema.fields.some(({ name }) => name === field) ? [field] : field.split('.')) {
    const fields = type.shape.kind === 'struct' ? type.shape.fields : [];
    const names = fields.map(({ name }) => name);
    const index = names.indexOf(step);
    if (index < 0) {
      const remedy = names.length > 0 ? suggest(step, names) : 'A path leads through structs only.';
      throw refusal(target, `names ${quote(field)}, which the schema lacks`, ` ${remedy}`);
    }
    path.push(index);
    type = fields[index].type;
  }
  const { kind } = type.shape;
  const fault = [
    !KINDS.includes(kind) && `cannot name a folder. Use a text, a whole number, a boolean, an id or a time`,
    kind === 'timestamp' && !unit && `needs a unit, as in { name: "day", field: ${quote(field)}, unit: "day" }`,
    unit && kind !== 'timestamp' && kind !== 'day' && 'has no unit of time. Remove the unit',
  ].find(Boolean);
  if (fault) throw refusal(target, `names ${quote(field)}, whose type ${kind} ${fault}`);
  return { ...level, path, kind };
}

function refusal(target: string, fault: string, remedy: string = ''): ConfigError {
  return new ConfigError(`${printable(target)}: partitionBy ${fault}.${remedy}`);
}

/** Each row's value for a level, as the text that its folder would have. */
export function levelTexts(
  level: PartitionLevel,
  schema: Schema,
  rows: StructVector,
  target: string,
): (string | null)[] {
  return mapValues(locate(level, schema, target), rows, (text) => text);
}

/** Calls `change` once for each distinct value. */
function mapValues<Result>(level: Located, rows: StructVector, change: (text: string | null) => Result): Result[] {
  const vectors: Vector[] = [];
  for (const index of level.path) vectors.push(((vectors.at(-1) ?? rows) as StructVector).children[index]);
  const valueAt = valuesOf(vectors.at(-1)!, level);
  const known = new Map<unknown, Result>();
  const results = new Array<Result>(rows.length);
  for (let row = 0; row < rows.length; row++) {
    const value = vectors.some((vector) => vector.isGap(row)) ? null : valueAt(row);
    let result = known.get(value);
    if (result === undefined)
      known.set(value, (result = change(typeof value === 'number' ? timeText(value, level.unit ?? 'day') : value)));
    results[row] = result;
  }
  return results;
}

/** A time is given as the milliseconds at which its hour or day starts, and any other value as text. */
function valuesOf(vector: Vector, { kind, unit = 'day' }: Located): (row: number) => string | number {
  if (kind !== 'timestamp' && kind !== 'day') return (row) => String(vector.get(row));
  const values = vector.values!;
  const scale = kind === 'day' ? UNIT_MS.day : 1;
  const step = unit === 'hour' ? UNIT_MS.hour : UNIT_MS.day;
  return (row) => Math.floor((Number(values[row]) * scale) / step) * step;
}
