import { hash, randomUUID } from 'node:crypto';
import type { Action } from './actions.js';

/** The fields that we rely on, and their types. */
const REQUIRED: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  protocol: { minReaderVersion: 'number', minWriterVersion: 'number' },
  metaData: { id: 'string', format: 'object', schemaString: 'string', partitionColumns: 'object' },
  txn: { appId: 'string', version: 'number' },
  add: { path: 'string', size: 'number' },
  remove: { path: 'string' },
};

/** In these a null is a value. Elsewhere some engines write it for a field that is absent. */
const MAPS = new Set(['partitionValues', 'tags']);

/** Also turns the 64-bit integers of a checkpoint into numbers. */
function withoutNulls(value: unknown): unknown {
  if (typeof value === 'bigint') return Number(value);
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  const fields = Object.entries(value).filter(([, field]) => field !== null && field !== undefined);
  return Object.fromEntries(fields.map(([key, field]) => [key, MAPS.has(key) ? field : withoutNulls(field)]));
}

/** A line of a commit or a row of a checkpoint. Throws if it is no action. */
export function toAction(record: unknown): Action {
  if (typeof record !== 'object' || record === null) throw new TypeError('a line is no action');
  const found = withoutNulls(record) as Record<string, Record<string, unknown>>;
  for (const [kind, action] of Object.entries(found))
    for (const [field, type] of Object.entries(REQUIRED[kind] ?? {}))
      if (typeof action[field] !== type) throw new TypeError(`${kind} has no ${field}`);
  if (found.add) found.add.partitionValues ??= {};
  if (found.metaData) {
    found.metaData.configuration ??= {};
    JSON.parse(found.metaData.schemaString as string);
  }
  return found;
}

export function parseCommit(bytes: Uint8Array): Action[] {
  const lines = new TextDecoder('utf-8', { fatal: true }).decode(bytes).split('\n');
  const actions = lines.filter((line) => line.trim() !== '').map((line) => toAction(JSON.parse(line)));
  if (actions.length === 0) throw new RangeError('it is empty');
  if (Number(actions[0].commitInfo?.tidemarkActions) >= actions.length) throw new RangeError('it is cut short');
  return actions;
}

export const ENGINE = 'tidemark';

/** Starts with the `commitInfo`, whose id makes the bytes of each commit unique, and whose count shows lost lines. */
export function encodeCommit(actions: readonly Action[]): Uint8Array {
  const given = actions.find((action) => action.commitInfo)?.commitInfo;
  const rest = actions.filter((action) => !action.commitInfo);
  const commitInfo = { timestamp: Date.now(), engineInfo: ENGINE, txnId: randomUUID(), ...given };
  const lines = [{ commitInfo: { ...commitInfo, tidemarkActions: rest.length } }, ...rest];
  return Buffer.from(lines.map((line) => `${JSON.stringify(line)}\n`).join(''));
}

export function digestOf(commit: Uint8Array): string {
  return hash('sha256', commit, 'base64url').slice(0, 22);
}
