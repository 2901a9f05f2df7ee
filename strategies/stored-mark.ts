import type { HWMStore } from '../hwm-store/store.js';
import { packEdge, unpackEdge } from '../src/hwm/edge.js';
import type { HWM, HWMInput } from '../src/hwm/hwm.js';
import { toMarkValue } from '../src/hwm/position.js';
import type { FieldRequest } from '../src/hwm/request.js';
import type { MarkState } from '../src/hwm/edge-scan.js';
import { compareMarks, markTypeOf } from '../src/hwm/value.js';
import { HWMError } from '../src/support/errors.js';
import { printable, quote } from '../src/support/text.js';
import { resetCall, resyncCall, type Audience } from '../src/support/wording.js';

export function foreignMark(name: string, fault: string): HWMError {
  return new HWMError(
    (audience) =>
      `The stored mark ${quote(name)} ${fault}. Give this reader another hwm.name, or start again with ${resetCall(audience, name)}.`,
    { reason: 'markMismatch', facts: { mark: name } },
  );
}

/** With a new name alone, two sources would overwrite each other's rows in one target. */
export function markOfOtherSource(name: string, theirs: string, ours: string): HWMError {
  return new HWMError(
    (audience) =>
      `The stored mark ${quote(name)} belongs to ${printable(theirs)}, but this reader follows ${printable(ours)}. To copy both, give this one a target of its own, and a store or an hwm.name of its own: in one target each would overwrite the other's rows. If the source has only moved, start again with ${resetCall(audience, name)}.`,
    { reason: 'markMismatch', facts: { mark: name } },
  );
}

/** One reader's mark in a store: checked when loaded, and saved only over the revision that was loaded. */
export class StoredMark {
  private constructor(
    private readonly store: HWMStore,
    private readonly request: FieldRequest,
    private latest: HWM | undefined,
  ) {}

  static async load(store: HWMStore, request: FieldRequest): Promise<StoredMark> {
    const hwm = await store.get(request.options.name);
    if (hwm) checkBelongs(hwm, request);
    return new StoredMark(store, request, hwm);
  }

  state(): MarkState | undefined {
    if (!this.latest) return undefined;
    const { name, type, edge: packed } = this.latest;
    const value = toMarkValue(this.latest.value);
    const floor = toMarkValue(packed?.floor);
    if (markTypeOf(value) !== type) throw foreignMark(name, `is damaged: its value is not of the type ${type}`);
    if (!packed || this.request.options.grace === false) return { value: value! };
    const edge = markTypeOf(floor) === type ? unpackEdge({ floor: floor!, known: packed.known }) : undefined;
    if (!edge) throw foreignMark(name, 'has a damaged edge');
    return { value: value!, edge };
  }

  async save({ value, edge }: MarkState, runId: string): Promise<void> {
    const { source, path, options, queryHash } = this.request;
    const next: HWMInput = {
      name: options.name,
      kind: 'field',
      source: source.collection,
      database: source.connection.database,
      expression: path,
      type: markTypeOf(value)!,
      value,
      description: options.description ?? this.latest?.description,
      queryHash,
      runId,
      edge: edge && packEdge(edge),
    };
    // Idle runs would push the real changes out of the history.
    if (this.latest && isUnchanged(this.latest, next)) return;
    this.latest = await this.store.set(next, this.latest?.revision);
  }
}

function isUnchanged(a: HWM, b: HWMInput): boolean {
  const isSameValue = a.type === 'string' ? a.value === b.value : compareMarks(toMarkValue(a.value)!, b.value) === 0;
  return (
    isSameValue && a.edge?.known === b.edge?.known && a.queryHash === b.queryHash && a.description === b.description
  );
}

function checkBelongs(hwm: HWM, { source, path, types, queryHash, options: { name } }: FieldRequest): void {
  const { database, logger } = source.connection;
  if (hwm.kind === 'changes')
    throw foreignMark(name, `follows the change stream, and this reader follows the field ${printable(path)}`);
  if (hwm.kind !== 'field')
    throw foreignMark(name, `is of the kind ${quote(String(hwm.kind))}, which this version cannot use`);
  if ((hwm.database ?? database) !== database || hwm.source !== source.collection || hwm.expression !== path) {
    const place = (db: string | undefined, collection: string, field: string): string =>
      printable(`${field} in ${db === undefined ? '' : `${db}.`}${collection}`);
    const theirs = place(hwm.database, hwm.source, hwm.expression);
    const ours = place(database, source.collection, path);
    if (place(hwm.database ?? database, hwm.source, path) !== ours) throw markOfOtherSource(name, theirs, ours);
    throw foreignMark(name, `belongs to ${theirs}, but this reader follows ${ours}`);
  }
  if (!types.includes(hwm.type))
    throw foreignMark(
      name,
      `has the type ${hwm.type}, but the schema lets ${printable(path)} hold only ${types.join(' or ')}`,
    );
  if (hwm.queryHash !== undefined && hwm.queryHash !== queryHash) {
    const message = (audience: Audience): string =>
      `The where or pipeline of the mark ${quote(name)} has changed since it was saved. Documents below the mark that match only now are not read; ${audience.isJob ? `run ${resyncCall(audience, name)}` : 'reset the mark'} to read them.`;
    logger.warn(message, 'queryChanged', { mark: name });
  }
}
