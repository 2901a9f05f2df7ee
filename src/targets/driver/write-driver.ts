import type { DataFrame } from '../../batch/data-frame.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import type { Delivery } from '../../block/delivery.js';
import { isInPartition, markIsAtStake, scopes, type Scope } from '../../block/scope.js';
import type { Recheck } from '../../changes/window.js';
import { describeCollection } from '../../mongodb/catalog.js';
import type { Schema } from '../../schema/schema.js';
import { untilAborted } from '../../support/abort.js';
import { ConfigError, WriteError } from '../../support/errors.js';
import { defaultLog, type Log } from '../../support/logger.js';
import { getOrAdd } from '../../support/objects.js';
import { printable } from '../../support/text.js';
import { checkChangeRules, type ChangeRules } from '../change-rules.js';
import type { Comparer, ComparisonTerms } from '../comparison.js';
import type {
  Applied,
  BatchComparer,
  Batches,
  Changes,
  Counts,
  Destination,
  TargetState,
  Write,
} from '../destination.js';
import type { Obstacle, PendingField } from '../evolution.js';
import { existsAlready, overwrites } from '../if-exists.js';
import type { ReadFrom, Target } from '../target.js';
import { HeldRows } from './held-rows.js';
import { originOf, refuseMissingSource, type Origin, type ReaderFacts } from './origin.js';
import { repeatWatchFor, WindowIdRisks, type RepeatWatch } from './repeat-watch.js';
import { rereadOf } from './reread.js';
import { checkWitnesses, idSchemaOf } from './witness-check.js';

/** Writes frames to a destination, which sees only their batches. It holds the rules that all destinations share. */
export class WriteDriver<Result extends Counts, State extends TargetState = TargetState> implements Target<Result> {
  readonly name: string;
  readonly widens: boolean;
  readonly comparer?: (terms: ComparisonTerms) => Comparer;
  readonly rewriter: Target['rewriter'];
  readonly compactor: Target['compactor'];
  readonly clearFields: Target['clearFields'];
  readonly isOverwrite: boolean;
  private readonly onceLogs = new WeakMap<Log, Log>();
  private readonly idRisks = new WindowIdRisks();

  constructor(private readonly destination: Destination<Result, State>) {
    this.name = destination.name;
    this.widens = destination.capabilities.widens ?? false;
    this.isOverwrite = overwrites(destination.rules.ifExists ?? 'append');
    this.rewriter = destination.rewriter;
    this.compactor = destination.compactor;
    this.clearFields = destination.clearFields?.bind(destination);
    if (destination.comparer) this.comparer = (terms) => forFrames(destination.comparer!(terms), destination.rules);
  }

  async check(schema: Schema, from?: ReadFrom, followsChanges: boolean = false): Promise<{ exists: boolean }> {
    const { destination, name } = this;
    if (followsChanges) checkChangeRules(destination.rules, name, schema);
    if (await this.isLeftAlone(undefined)) return { exists: true };
    const read = followsChanges && from && (await describeCollection(from.source.connection, from.source.collection));
    const collation = read ? read.options?.collation : undefined;
    const plan = this.planFor(schema, from && { name: from.source.collection, collation, from });
    if (followsChanges) await destination.checkChanges?.(plan, await destination.describe(undefined));
    const found = await destination.check(plan, followsChanges);
    if (from && this.isOverwrite) await refuseMissingSource(from, name);
    return found;
  }

  describe(delivery: Delivery | undefined): Promise<State> {
    return this.destination.describe(delivery);
  }

  async pendingFields(from: Schema, to: Schema): Promise<PendingField[]> {
    return (await this.destination.pendingFields?.(from, to)) ?? [];
  }

  async widen(schema: Schema): Promise<void> {
    await this.destination.widen?.(schema);
  }

  async evolve(from: Schema, to: Schema): Promise<Obstacle[]> {
    return (await this.destination.evolve?.(from, to)) ?? [];
  }

  async write(frame: DataFrame): Promise<Result> {
    this.destination.rules.signal?.throwIfAborted();
    const delivery = frame.provenance?.delivery ?? scopes.getStore()?.soleDelivery();
    const reread = rereadOf(frame, this.destination.rules);
    const write = { ...this.planFor(frame.schema, sourceOf(frame), frame.origin), delivery, reread };
    return frame.changes ? this.applyChanges(frame, write) : this.load(frame, write);
  }

  private async load(frame: DataFrame, write: Prepared): Promise<Result> {
    const { destination, name } = this;
    const { ifExists = 'append' } = destination.rules;
    const { provenance } = frame;
    if (ifExists !== 'append' && isInPartition(frame.origin)) {
      throw new ConfigError(
        `${printable(name)}: a handler sees one partition, so ifExists "${ifExists}" would act on the rows of the others. Append, and prepare the target before the run.`,
      );
    }
    if (await this.isLeftAlone(write.delivery)) return destination.emptyResult;
    // The source is asked first, so that the target is not locked meanwhile.
    if (provenance && this.isOverwrite) await refuseMissingSource(provenance, name);
    const repeats = await this.watchRepeats(frame, write.source);
    const block = provenance?.delivery ? frame.origin : scopes.getStore();
    try {
      return await destination.load({
        ...write,
        repeats,
        batches: this.read(frame, write.log),
        // A window that goes on from another leaves out its lower end.
        isFromStart: frame.window.lower?.inclusive ?? true,
        awaitsSaving: () => write.delivery?.markKey !== undefined && !block?.hasEnded,
      });
    } finally {
      await repeats?.report(name, write.log);
    }
  }

  private async applyChanges(frame: DataFrame, write: Prepared): Promise<Result> {
    const { destination, name } = this;
    const { window } = frame.changes!;
    const { targets, ids, isCopyUnfinished } = window.facts;
    checkChangeRules(destination.rules, name, frame.schema);
    frame.changes!.requireIds();
    const state = await destination.describe(write.delivery);
    await destination.checkChanges?.(write, state);
    const isReshaped = frame.provenance!.steps.length > 0;
    const inherited = await targets.enter(state, isReshaped);

    const repeats = destination.capabilities.mergesById ? await this.idRisks.watch(frame) : undefined;
    const batches = new HeldRows(this.read(frame, write.logOnce), frame.schema, name);
    try {
      const mayDelete = ids.size > 0;
      const deletes = await this.orderDeletes(frame, batches, state);
      const changes = { ...write, ...deletes, batches, repeats, mayDelete, isEmpty: window.isEmpty, isCopyUnfinished };
      const { result, identity, inspect, inspectLater } = await destination.applyChanges(changes, state);
      if (identity !== undefined) targets.noteFilled({ ...state, identity });
      else if (result.deleted) await targets.noteShrunk(state);
      const target = { ...state, identity: identity ?? state.identity };
      const idSchema = idSchemaOf(frame);
      const keptDeletes = (destination.rules.onDelete ?? 'delete') === 'delete' ? undefined : () => frame.deletes();
      await checkWitnesses(window.facts, { target, inspect, idSchema, inherited, keptDeletes });
      window.rechecks.push(this.recheck(idSchema, isReshaped, inspectLater));
      return result;
    } catch (error) {
      if (error instanceof WriteError && error.reason === 'uniqueIndex')
        await this.lookForLoss(frame, write, state, inherited).catch(() => {});
      throw error;
    } finally {
      await batches.close();
      await repeats?.report(name, write.logOnce);
    }
  }

  /** The old rows of a restored target may hold a unique value that a window needs, and no window would get past them. */
  private async lookForLoss(
    frame: DataFrame,
    write: Prepared,
    target: State,
    inherited: string | undefined,
  ): Promise<void> {
    if (target.identity === undefined) return;
    const batches = (async function* (): AsyncGenerator<RecordBatch> {})();
    const nothing = { ...write, batches, repeats: undefined, mayDelete: false, isEmpty: true };
    const { inspect } = await this.destination.applyChanges(nothing, target);
    await checkWitnesses(frame.changes!.window.facts, { target, inspect, idSchema: idSchemaOf(frame), inherited });
  }

  private recheck(
    idSchema: Schema,
    isReshaped: boolean,
    inspectLater: Applied<Result, State>['inspectLater'],
  ): Recheck {
    return async (facts) => {
      const target = await this.destination.describe(undefined);
      const inherited = await facts.targets.enter(target, isReshaped);
      await checkWitnesses(facts, { target, inspect: inspectLater?.(target), idSchema, inherited, isIdle: true });
    };
  }

  /** Deletes go first where they can, since a deleted row may hold a unique value that a new row needs. */
  private async orderDeletes(frame: DataFrame, rows: HeldRows, state: State): Promise<Deletes> {
    const { rules, capabilities } = this.destination;
    // Ignored deletes are taken too: the mark is not saved otherwise.
    const take = async (): Promise<RecordBatch | undefined> => {
      const ids = await frame.deletes();
      return rules.onDelete === 'ignore' ? undefined : ids;
    };
    if (capabilities.deletes === 'last') return { lateDeletes: take };
    if (frame.changes!.window.facts.ids.size === 0) return {};
    if (!(await rows.fillMemory())) {
      if (await state.mayDeleteLast?.()) return { lateDeletes: take };
      await rows.spoolRest();
    }
    return { deletes: await take() };
  }

  /** Applies `ifExists`: true for `ignore`, and a throw for `error`, if the target is there. */
  private async isLeftAlone(delivery: Delivery | undefined): Promise<boolean> {
    const { destination, name } = this;
    const { ifExists } = destination.rules;
    if (ifExists !== 'error' && ifExists !== 'ignore') return false;
    const isThere = await (destination.hasData?.(delivery) ??
      this.describe(delivery).then(({ identity }) => !!identity));
    if (isThere && ifExists === 'error') throw existsAlready(name, destination.hasData ? 'files' : 'table');
    return isThere;
  }

  private async watchRepeats(frame: DataFrame, source: ReaderFacts | undefined): Promise<RepeatWatch | undefined> {
    const { rules, capabilities } = this.destination;
    const { idFields = ['_id'], operationType } = rules;
    const hasIds = String(idFields) !== '_id' || frame.schema.idType !== undefined;
    if (!source || !capabilities.mergesById || operationType === 'insert' || !hasIds) return undefined;
    return repeatWatchFor(frame, await source.origin!(), idFields, this.isOverwrite);
  }

  private read(frame: DataFrame, log: Log): AsyncGenerator<RecordBatch> {
    const { name, isOverwrite } = this;
    const { rules, capabilities } = this.destination;
    const { window, provenance } = frame;
    async function* batches(): AsyncGenerator<RecordBatch> {
      if (isOverwrite && (window.lower || window.upper)) {
        log.warn(
          `${printable(name)} is overwritten with a frame that holds one window, so the rows of earlier windows are removed. Use ifExists "append" to keep them.`,
          'overwrittenByWindow',
          { target: name },
        );
      }
      let rows = 0;
      for await (const batch of capabilities.wantsFullBatches ? frame.fullBatches() : frame) {
        rows += batch.numRows;
        yield batch;
      }
      // The source may have been dropped since it was checked.
      if (isOverwrite && provenance && rows === 0) await refuseMissingSource(provenance, name);
    }
    return untilAborted(batches(), rules.signal);
  }

  private planFor(schema: Schema, source: ReaderFacts | undefined, origin?: Scope): Omit<Prepared, 'delivery'> {
    const log = this.destination.log ?? source?.from.source.connection.logger ?? defaultLog;
    return {
      schema,
      source,
      log,
      logOnce: getOrAdd(this.onceLogs, log, () => log.withoutRepeats()),
      savesMark: markIsAtStake(origin),
    };
  }
}

type Deletes = Pick<Changes, 'deletes' | 'lateDeletes'>;

/** What a load and a window have in common before their rows are read. */
interface Prepared extends Omit<Write, 'batches' | 'repeats'> {
  readonly source: ReaderFacts | undefined;
}

function sourceOf({ provenance, changes }: DataFrame): ReaderFacts | undefined {
  if (!provenance) return undefined;
  let known: Promise<Origin> | undefined;
  const origin = (): Promise<Origin> => (known ??= originOf(provenance));
  const collation = changes?.window.facts.collation;
  return { name: provenance.source.collection, collation, from: provenance, provenance, origin };
}

function batchesOf(frame: DataFrame): Batches {
  return { schema: frame.schema, source: sourceOf(frame), [Symbol.asyncIterator]: () => frame[Symbol.asyncIterator]() };
}

function forFrames(
  own: BatchComparer,
  { idFields = ['_id'], onDelete = 'delete', operationType }: ChangeRules,
): Comparer {
  return {
    idFields,
    onDelete,
    appends: operationType === 'insert',
    updates: operationType === 'update',
    compare: (frame, { frameFor, ...options }) =>
      own.compare(batchesOf(frame), {
        ...options,
        frameFor: frameFor && ((ids) => frameFor(ids).then((few) => few && batchesOf(few))),
      }),
    repair: (frame, rows, onAbsent) =>
      own.repair({ ...batchesOf(frame), reread: rereadOf(frame, { idFields }) }, rows, onAbsent),
  };
}
