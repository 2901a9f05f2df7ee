import { DAY_MS } from '../../bson/tags.js';
import { YEAR_10000_MS } from '../../bson/to-json.js';
import type { DataType } from '../../schema/data-type.js';
import type { Bound, ColumnStatistics, DataFile } from '../lake/data-file.js';

/** As in Spark. More would make the log of a wide table large. */
const MAX_COLUMNS = 32;
const YEAR_1_MS = Date.parse('0001-01-01T00:00:00Z');
/** Some readers parse every JSON number with a fraction as a double. */
const MAX_DECIMAL_UNITS = 10n ** 15n;
/** Readers join the names of a path with dots, and not all of them quote. */
const PLAIN_NAME = /^[^.`]+$/;

function timeJson(milliseconds: number, length?: number): string | undefined {
  if (milliseconds < YEAR_1_MS || milliseconds >= YEAR_10000_MS) return undefined;
  return `"${new Date(milliseconds).toISOString().slice(0, length)}"`;
}

/** Undefined for a bound that a reader might not get back exactly. */
function boundJson({ shape }: DataType, bound: Bound): string | undefined {
  switch (shape.kind) {
    case 'string':
      return JSON.stringify(Buffer.from(bound as Uint8Array).toString());
    case 'byte':
    case 'short':
    case 'integer':
    case 'long':
      return String(bound);
    case 'float':
    case 'double':
      if (!Number.isFinite(bound)) return undefined;
      return Object.is(bound, -0) ? '-0.0' : (bound as number).toExponential();
    case 'day':
      return timeJson((bound as number) * DAY_MS, 10);
    case 'timestamp':
      return timeJson(Number((bound as bigint) / 1000n));
    case 'decimal': {
      const units = bound as bigint;
      const size = units < 0n ? -units : units;
      if (size >= MAX_DECIMAL_UNITS) return undefined;
      const digits = String(size).padStart(shape.scale! + 1, '0');
      const point = digits.length - shape.scale!;
      return `${units < 0n ? '-' : ''}${digits.slice(0, point)}${shape.scale ? '.' : ''}${digits.slice(point)}`;
    }
    default:
      return undefined;
  }
}

type Entry = readonly [path: readonly string[], json: string];

/** `JSON.stringify` cannot write a long. */
function nested(entries: readonly Entry[]): string {
  const members = [...new Set(entries.map(([path]) => path[0]))].map((name) => {
    const inner = entries.filter(([path]) => path[0] === name).map(([path, json]): Entry => [path.slice(1), json]);
    return `${JSON.stringify(name)}:${inner[0][0].length === 0 ? inner[0][1] : nested(inner)}`;
  });
  return `{${members.join(',')}}`;
}

function rangeOf({ path, type, bounds }: ColumnStatistics): [min: Entry, max: Entry][] {
  const [min, max] = bounds ? [boundJson(type, bounds.min), boundJson(type, bounds.max)] : [];
  return min && max
    ? [
        [
          [path, min],
          [path, max],
        ],
      ]
    : [];
}

/** The `stats` of a file's `add` action, by which readers skip it. */
export function statisticsOf({ rows, columns: all }: DataFile): string {
  const columns = all.filter(({ path }) => path.every((name) => PLAIN_NAME.test(name))).slice(0, MAX_COLUMNS);
  const ranges = columns.flatMap(rangeOf);
  const [min, max] = [0, 1].map((end) => nested(ranges.map((range) => range[end])));
  const nulls = nested(columns.map(({ path, nulls }) => [path, String(nulls)]));
  return `{"numRecords":${rows},"minValues":${min},"maxValues":${max},"nullCount":${nulls}}`;
}
