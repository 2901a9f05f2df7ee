import { stepsOf } from '../../nested/layout.js';
import { NAME_BYTES } from '../../postgres/names.js';
import { substituteFor } from '../../support/unique-names.js';
import type { TableColumn } from './catalog.js';
import type { TableSettings } from './options.js';

const SYSTEM_COLUMNS = ['tableoid', 'xmin', 'cmin', 'xmax', 'cmax', 'ctid'];
const CLAIM = /^tidemark field ("(?:[^"\\\p{Cc}]|\\["\\bfnrt]|\\u[0-9a-f]{4}|[\x7f-\x9f])*")$/mu;

export interface ColumnName {
  readonly name: string;
  /** Why the column does not have the name that the field asks for. Finishes "since …". */
  readonly substituted?: string;
}

function snakeCase(name: string): string {
  return name
    .replace(/(?<=[\p{Ll}\p{N}])(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}(?!s(?!\p{Ll}))\p{Ll})/gu, '_')
    .replace(/[^\p{L}\p{M}\p{N}_]+/gu, '_')
    .toLowerCase();
}

export type Naming = Pick<TableSettings, 'names' | 'nested'>;

/** The name that a field asks for. Unless `nested` is `json`, the field's own is a flat name. */
export function wantedName(field: string, { names, nested }: Naming): string {
  const steps = nested === 'json' ? [field] : stepsOf(field);
  return steps.map((step) => (names === 'keep' ? step : snakeCase(step))).join('__');
}

export function isTooLong(name: string): boolean {
  return Buffer.byteLength(name) > NAME_BYTES;
}

/** The comment by which a column remembers its field, so that no other takes it while that one is absent. */
export function claimFor(field: string): string {
  return `tidemark field ${JSON.stringify(field)}`;
}

export function claimOf({ comment }: TableColumn): string | undefined {
  const found = CLAIM.exec(comment ?? '');
  return found ? (JSON.parse(found[1]) as string) : undefined;
}

/** A column for each field, whether it exists or not. The order of the fields has no bearing. */
export function nameColumns(fields: readonly string[], naming: Naming, columns: readonly TableColumn[]): ColumnName[] {
  const wantedBy = (field: string): string => wantedName(field, naming);
  const existing = new Set(columns.map(({ name }) => name));
  const holders = new Map<string, string>();
  const chosen = new Map<string, string>();
  const take = (field: string, name: string): void => {
    if (holders.has(name)) return;
    holders.set(name, field);
    if (!chosen.has(field)) chosen.set(field, name);
  };
  for (const column of columns) {
    const field = claimOf(column);
    if (field !== undefined) take(field, column.name);
  }
  const faultOf = (name: string): string | undefined => {
    if (name === '') return 'a name cannot be empty';
    if (isTooLong(name)) return `a name has at most ${NAME_BYTES} bytes`;
    return SYSTEM_COLUMNS.includes(name) ? 'PostgreSQL keeps that name for itself' : undefined;
  };
  const sorted = fields.toSorted();
  const open = (): string[] => sorted.filter((field) => !chosen.has(field));
  // A substitute whose comment was lost, as in a copy of the table.
  for (const field of open()) {
    const name = substituteFor(wantedBy(field), field);
    if (existing.has(name) && !fields.includes(name)) take(field, name);
  }
  for (const field of open()) if (wantedBy(field) === field && !faultOf(field)) take(field, field);
  for (const field of open()) if (!faultOf(wantedBy(field))) take(field, wantedBy(field));
  for (const field of open()) {
    for (let seed = field; !chosen.has(field); seed += '\0') take(field, substituteFor(wantedBy(field), seed));
  }
  return fields.map((field) => {
    const [name, wanted] = [chosen.get(field)!, wantedBy(field)];
    if (name === wanted || existing.has(name)) return { name };
    return { name, substituted: faultOf(wanted) ?? 'another field has that name' };
  });
}
