import type { Timestamp } from 'mongodb';
import type { HWMStore } from '../../hwm-store/store.js';
import { repairStep } from '../../src/changes/remedies.js';
import type { ChangeRequest } from '../../src/changes/request.js';
import { CHANGE_EXPRESSION, packState, unpackState, type ChangeState } from '../../src/changes/state.js';
import type { HWM, HWMInput } from '../../src/hwm/hwm.js';
import { toMarkValue } from '../../src/hwm/position.js';
import { markTypeOf } from '../../src/hwm/value.js';
import { HWMConflictError } from '../../src/support/errors.js';
import { isFirstTime } from '../../src/support/once.js';
import { printable, quote } from '../../src/support/text.js';
import { classified } from '../../src/support/transient.js';
import type { Audience } from '../../src/support/wording.js';
import { foreignMark, markOfOtherSource } from '../stored-mark.js';
import type { Witnesses } from './witnesses.js';

export interface ChangeMark extends ChangeState {
  readonly time: Timestamp;
}

/** Throws for a mark that a store has damaged. */
export function changeMarkOf({ name, value, edge }: HWM): ChangeMark {
  const [time, state] = [toMarkValue(value), unpackState(edge?.known)];
  if (markTypeOf(time) !== 'timestamp') throw foreignMark(name, 'is damaged: its value is no BSON timestamp');
  if (!state) throw foreignMark(name, 'is damaged: its store has not kept edge.known as it was given');
  return { ...state, time: time as Timestamp };
}

/** One reader's change mark in a store: checked when loaded, and saved only over the revision that was loaded. */
export class StoredPosition {
  latest: HWM | undefined;

  constructor(
    private readonly store: HWMStore,
    private readonly request: ChangeRequest,
    private readonly witnesses?: Witnesses,
  ) {}

  /** `isQuiet` is for a mark that is about to be replaced, of which no edit is worth a warning. */
  async load({ isQuiet = false } = {}): Promise<ChangeMark | undefined> {
    const { name, source, queryHash, schemaHash } = this.request;
    const { database, logger } = source.connection;
    const loading = Promise.resolve(this.store.get(name));
    await this.witnesses?.load(loading.then((found) => found?.revision));
    const hwm = await loading;
    this.latest = hwm;
    if (!hwm) return undefined;
    if (hwm.kind !== 'changes')
      throw foreignMark(
        name,
        `follows the field ${printable(hwm.expression)}, and this reader follows the change stream`,
      );
    if ((hwm.database ?? database) !== database || hwm.source !== source.collection) {
      throw markOfOtherSource(name, `${hwm.database ?? database}.${hwm.source}`, `${database}.${source.collection}`);
    }
    const mark = changeMarkOf(hwm);
    const changed = [
      (hwm.queryHash ?? queryHash) !== queryHash && 'where or pipeline',
      mark.schemaHash !== schemaHash && !(await this.request.isSchemaInEffect?.()) && 'schema',
    ].filter(Boolean);
    const edit = JSON.stringify([name, hwm.queryHash, mark.schemaHash, queryHash, schemaHash]);
    if (changed.length > 0 && !isQuiet && isFirstTime(source.connection, edit)) {
      logger.warn(
        (audience) =>
          `The ${changed.join(' and the ')} of the mark ${quote(name)} has changed since it was saved. Rows that were copied before stay as they were, until their documents change or ${repairStep(audience, name, mark.targets)} mends them.`,
        'queryChanged',
        { mark: name },
      );
    }
    return { ...mark, schemaHash };
  }

  async save({ time, ...state }: ChangeMark, runId: string): Promise<void> {
    const { latest } = this;
    const { name, source, description = latest?.description, queryHash } = this.request;
    const known = packState(state);
    const next: HWMInput = {
      name,
      kind: 'changes',
      source: source.collection,
      database: source.connection.database,
      expression: CHANGE_EXPRESSION,
      type: 'timestamp',
      value: time,
      description,
      queryHash,
      runId,
      edge: { floor: time, known },
    };
    const isSame =
      latest?.edge?.known === known && latest.queryHash === queryHash && latest.description === description;
    if (isSame && time.equals(toMarkValue(latest.value) as Timestamp))
      return this.witnesses?.onMarkSaved(latest.revision);
    try {
      this.latest = await this.store.set(next, latest?.revision);
    } catch (error) {
      throw (error instanceof HWMConflictError && (await this.restoreOfStore(error))) || error;
    }
    this.witnesses?.onMarkSaved(this.latest.revision);
  }

  /** Another runner, or a reset, leaves the revisions where they were or higher. Only a restore takes them back. */
  async restoreOfStore(cause?: unknown): Promise<HWMConflictError | undefined> {
    const { name: mark } = this.request;
    const [newest] = await this.store.history(mark);
    if ((newest?.revision ?? 0) >= (this.latest?.revision ?? 0)) return undefined;
    const message = (audience: Audience): string =>
      `The mark ${quote(mark)} is older than when this runner saved it, as after a restore of its store. ${audience.isRetried ? 'The runner' : 'The next run'} goes on from that older mark.`;
    return classified(new HWMConflictError(message, { reason: 'storeRestored', facts: { mark }, cause }), 'transient');
  }
}
