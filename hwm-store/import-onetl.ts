import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { DateTime } from 'luxon';
import { Decimal128 } from 'mongodb';
import { fitsInt64 } from '../src/bson/adopt.js';
import { isZone } from '../src/hwm/amount.js';
import type { HWM, HWMInput } from '../src/hwm/hwm.js';
import { isMarkName } from '../src/hwm/options.js';
import type { MarkValue } from '../src/hwm/value.js';
import { ConfigError, HWMError, messageFor } from '../src/support/errors.js';
import { absolutePath } from '../src/support/files.js';
import { isPlainObject, type Fields } from '../src/support/objects.js';
import { is, Optional, parseOptions } from '../src/support/options.js';
import { messageOf, printable, quote, show } from '../src/support/text.js';
import { Damage } from './ledger.js';
import { readStateFile } from './state-file.js';
import { isStore, type HWMStore } from './store.js';

export class ImportOptions {
  /** The time zone of the machine that ran onETL, which saves times without one. */
  @Optional(isZone)
  zone?: string;
}

const ISO_TIME = /^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?<offset>Z|[+-]\d\d(:?\d\d)?)?)?$/;

function timeFrom(text: string, zone: string | undefined): Date {
  const match = ISO_TIME.exec(text);
  if (match && !match.groups!.offset && zone === undefined) {
    throw new ConfigError(
      ({ isJob }) =>
        `its time ${quote(text)} has no zone. Pass the zone that the onETL job ran in, as in ${isJob ? '--zone UTC' : "{ zone: 'UTC' }"}`,
    );
  }
  const time = match && DateTime.fromISO(text.replace(' ', 'T'), { zone: zone ?? 'UTC' });
  if (!time?.isValid) throw new Damage(`its value ${quote(text)} is no ISO time`);
  // Of an hour that the clocks repeat, the first: a row may then come twice, but none is lost.
  return match!.groups!.offset ? time.toJSDate() : DateTime.min(...time.getPossibleOffsets())!.toJSDate();
}

function valueOf({ type, value }: Fields, zone: string | undefined): MarkValue {
  if (type === 'column_datetime' || type === 'column_date') return timeFrom(String(value), zone);
  if (type !== 'column_int')
    throw new Damage(`its type is ${show(type)}, and only column_int, column_date and column_datetime can be imported`);
  if (typeof value !== 'string' || !/^-?\d{1,34}$/.test(value))
    throw new Damage(`its value ${show(value)} is no integer`);
  if (Number.isSafeInteger(Number(value))) return Number(value);
  return fitsInt64(BigInt(value)) ? BigInt(value) : Decimal128.fromString(value);
}

/** The newest entry of a file. Undefined for a mark that never got a value. */
function markFrom(entries: unknown, zone: string | undefined): HWMInput | undefined {
  if (!Array.isArray(entries) || entries.length === 0 || !entries.every(isPlainObject))
    throw new Damage('it holds no list of onETL marks');
  const modified = (entry: Fields): string => String(entry.modified_time).replace(' ', 'T');
  const newest = entries.reduce((a, b) => (modified(b) > modified(a) ? b : a));
  const { name, entity, expression, description, value } = newest;
  for (const key of ['name', 'entity', 'expression'])
    if (!isMarkName.test(newest[key])) throw new Damage(`its ${key} is missing`);
  if (value === 'null' || value === '~') return undefined;
  return {
    name: name as string,
    kind: 'field',
    source: entity as string,
    expression: expression as string,
    type: newest.type === 'column_int' ? 'number' : 'date',
    value: valueOf(newest, zone),
    ...(is.text.test(description) && { description: description as string }),
  };
}

/**
 * Takes over the newest mark of each of onETL's YAML files, and gives the marks that it saved. A name that the store
 * already has is left alone. If any file cannot be read, nothing is saved.
 */
export async function importOnetlHWMs(folder: string, store: HWMStore, options?: ImportOptions): Promise<HWM[]> {
  const { zone } = parseOptions(ImportOptions, options, 'importOnetlHWMs');
  if (!is.text.test(folder) || !isStore.test(store))
    throw new ConfigError(`importOnetlHWMs takes a folder and ${isStore.expected}.`);
  const path = absolutePath(folder);
  const names = await readdir(path).catch((cause) => {
    const message = `Cannot list ${printable(path)}: ${messageOf(cause)}. Pass the folder of onETL's YAMLHWMStore.`;
    throw new ConfigError(message, { cause });
  });
  const files = names
    .filter((name) => /^[^.].*\.ya?ml$/i.test(name))
    .sort()
    .map((name) => join(path, name));
  if (files.length === 0)
    throw new ConfigError(`${printable(path)} has no .yml files. Pass the folder of onETL's YAMLHWMStore.`);

  const marks = new Map<string, HWMInput>();
  for (const file of files) {
    try {
      const mark = markFrom(await readStateFile(file), zone);
      if (mark && marks.has(mark.name)) throw new Damage(`another file also holds the mark ${quote(mark.name)}`);
      if (mark) marks.set(mark.name, mark);
    } catch (cause) {
      const start = `Nothing was imported, because of ${printable(file)}`;
      if (cause instanceof ConfigError)
        throw new ConfigError((audience) => `${start}: ${messageFor(cause, audience)}.`);
      const message = `${start}: ${messageOf(cause)}. Repair the file, or move it away.`;
      throw new HWMError(message, { reason: 'markDamaged', facts: { place: file }, cause });
    }
  }
  const saved: HWM[] = [];
  for (const mark of marks.values()) if (!(await store.get(mark.name))) saved.push(await store.set(mark, undefined));
  return saved;
}
