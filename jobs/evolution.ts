import type { StreamRecord } from '../hwm-store/stream-record.js';
import type { Refusal } from '../src/batch/schema-learner.js';
import { scopes } from '../src/block/scope.js';
import type { EvolvingCoordinator } from '../src/bullmq/evolving.js';
import { LearningWatch } from '../src/reader/learning-watch.js';
import type { Reading } from '../src/reader/reading.js';
import type { Scan } from '../src/reader/scan-types.js';
import { changesBetween, packLearned, type SchemaChange } from '../src/schema/learned.js';
import type { Schema } from '../src/schema/schema.js';
import type { Log } from '../src/support/logger.js';
import { isFirstTime } from '../src/support/once.js';
import { plural, printable, quote, shorten } from '../src/support/text.js';
import { JOB, resyncCall, worded } from '../src/support/wording.js';
import type { Obstacle } from '../src/targets/evolution.js';
import { hashInEffect, isSameSchema, learningRules, outdated, schemasOf } from './evolved.js';
import type { EvolutionRules, Evolved, EvolvedTask, Schemas } from './evolved.js';
import { secretsIn, secretsNote } from './init/secrets.js';
import { askForRepair } from './repair-request.js';

/** How long unfinished work rests before it is tried again. */
const RETRY_MS = 30_000;

/** Throws unless the runner still owns the mark. */
type Confirm = (() => Promise<void>) | undefined;

const confirmOf = ({ changes }: Scan): Confirm => changes?.facts.confirm;

/** What an evolution needs of the run that it belongs to. */
export interface EvolvingRun {
  readonly stream: string;
  readonly record: StreamRecord;
  readonly reading: Reading;
  /** Without one, each run writes every row anyway. */
  readonly hasMark: boolean;
  isTargetEmpty(): Promise<boolean>;
  /** Makes the target follow a schema of the reader's, as far as it can. */
  alter(from: Schema, to: Schema): Promise<readonly Obstacle[]>;
}

/** Changes a stream's schema for the runner that owns its mark, in this order: record, table, rows, mark. */
export class Evolution {
  private evolved: Evolved = {};
  /** Undefined until the record has been read. */
  private schemas: Schemas | undefined;
  private isTargetEmpty: boolean;
  private alterAt = 0;
  private readonly log: Log;

  constructor(
    private readonly run: EvolvingRun,
    private readonly rules: EvolutionRules,
  ) {
    this.log = run.reading.connection.logger;
    this.isTargetEmpty = !rules.widens && !rules.storesDocuments;
  }

  /** To be called whenever another runner may have had the mark. */
  forget(): void {
    this.schemas = undefined;
  }

  /** Calls `write` until the window's documents have nothing more to teach. Each failed call leaves no row behind. */
  async deliver<Result>(scan: Scan, write: (schema: Schema, watch: LearningWatch) => Promise<Result>): Promise<Result> {
    await this.prepare(scan);
    for (;;) {
      const watch = this.newWatch();
      let result: Result;
      try {
        result = await write(this.schemas!.current, watch);
      } catch (error) {
        if (!watch.givenUp) throw error;
        await watch.survey(watch.givenUp, this.run.reading.options);
        await this.adopt(watch.schema, scan);
        scopes.getStore()?.forgetFailures?.();
        scan.changes?.facts.targets.notes.splice(0);
        continue;
      }
      if (watch.hasLearned) await this.adopt(watch.schema, scan);
      return result;
    }
  }

  /** The same for a window that workers write. */
  async distribute<Result>(scan: Scan, run: (evolving: EvolvingCoordinator) => Promise<Result>): Promise<Result> {
    await this.prepare(scan);
    let isWatched = true;
    return run({
      evolved: (): EvolvedTask => ({ ...this.evolved, isWatched, isTargetEmpty: this.isTargetEmpty }),
      // With nothing to learn, the document has changed since the worker read it. Asking again might never end.
      learn: async (window) => void (isWatched = await this.learnFrom(window)),
    });
  }

  /** Reads a scan only to learn from it, and tells whether there was anything to learn. */
  async learnFrom(scan: Scan): Promise<boolean> {
    await this.prepare(scan);
    const watch = this.newWatch();
    await watch.survey(scan, this.run.reading.options);
    if (watch.hasLearned) await this.adopt(watch.schema, scan);
    return watch.hasLearned;
  }

  /** Between windows: tries again what the target has refused, since a quiet source brings no window that would. */
  async retry(confirm: Confirm): Promise<void> {
    if (!this.schemas) {
      const stored = await this.run.record.read();
      if (!stored.unfinished) return;
      this.resume(stored);
    }
    if (performance.now() >= this.alterAt) await this.alter(confirm);
  }

  private resume({ learned, unfinished, inEffect }: Evolved): void {
    this.take({ learned, unfinished, inEffect });
    this.alterAt = 0;
  }

  /** Takes up what an earlier runner has learned, and has perhaps left unfinished. */
  private async prepare(scan: Scan): Promise<void> {
    if (!this.schemas) {
      const stored = await this.run.record.read();
      this.resume(stored);
      if (stored.learned === undefined) {
        this.adviseOnEarlierRows(scan, stored.rescued?.rows);
        await this.save({ learned: [] }, confirmOf(scan));
      }
    }
    this.isTargetEmpty &&= await this.run.isTargetEmpty();
    await this.retry(confirmOf(scan));
  }

  private newWatch(): LearningWatch {
    return new LearningWatch(this.schemas!.wanted, learningRules(this.rules, this.isTargetEmpty), (refusal) =>
      this.warnOfRefusal(refusal),
    );
  }

  private async adopt(schema: Schema, scan: Scan): Promise<void> {
    const { declared, mask } = this.rules;
    const { wanted, current } = this.schemas!;
    const unfinished = { blocked: [], ...this.evolved.unfinished, before: packLearned(declared, current) };
    // The record keeps a field that a rule has dropped since, which shows that the rule is not misspelt.
    const dropped = (this.evolved.learned ?? []).filter(
      ({ under, isNew, field }) => isNew && mask?.actionAt([...under, field.name].join('.')) === 'drop',
    );
    await this.save({ learned: [...packLearned(declared, schema), ...dropped], unfinished }, confirmOf(scan));
    for (const change of changesBetween(wanted, schema))
      this.log.notice(`${printable(this.run.stream)}: ${described(change)}`);
    this.warnOfSecrets(wanted, schema);
    await this.alter(confirmOf(scan));
  }

  /** A field that the target refuses is noted before any row is rescued for it. */
  private async alter(confirm: Confirm): Promise<void> {
    const { declared } = this.rules;
    const { learned, unfinished } = this.evolved;
    const obstacles = await this.run.alter(declared, this.schemas!.wanted);
    const blocked = [...new Set(obstacles.map(({ field }) => field))].sort();
    // Asked for first, so that a kill cannot leave rows rescued for a field that the record no longer names.
    const isFreed = unfinished?.blocked.some((field) => !blocked.includes(field));
    if (isFreed && this.run.hasMark) await askForRepair(this.run.record);
    const before = unfinished?.before ?? [];
    const causes = obstacles.map(({ message }) => worded(message, JOB));
    await this.save({ learned, unfinished: blocked.length > 0 ? { before, blocked, causes } : undefined }, confirm);
    this.alterAt = blocked.length > 0 ? performance.now() + RETRY_MS : Infinity;
    for (const obstacle of obstacles) this.warnOfObstacle(obstacle);
  }

  /** A mark on a field has no lease, so the record itself shows whether another runner has learned meanwhile. */
  private async save({ learned, unfinished }: Evolved, confirm: Confirm): Promise<void> {
    const next = { learned, unfinished, inEffect: hashInEffect(this.rules, { learned, unfinished }) };
    if (JSON.stringify(next) === JSON.stringify(this.evolved)) return;
    await confirm?.();
    let isOutdated = false;
    await this.run.record.update((stored) => {
      isOutdated = !isSameSchema(stored, this.evolved) && !isSameSchema(stored, next);
      return isOutdated ? {} : next;
    });
    if (isOutdated) throw outdated(this.run.stream);
    this.take(next);
  }

  private take(evolved: Evolved): void {
    this.evolved = evolved;
    this.schemas = schemasOf(this.rules, evolved);
  }

  /** Nothing reads a document again that has not changed. Releases before `evolve` did not count rescued rows. */
  private adviseOnEarlierRows({ changes, window }: Scan, rows: number | undefined): void {
    const { stream } = this.run;
    const goesOn = changes
      ? !changes.facts.targets.beginsCopy && changes.facts.targets.known.length > 0
      : window.lower?.inclusive === false;
    if (!goesOn || this.rules.storesDocuments) return;
    const command = resyncCall(JOB, stream);
    const message = `${printable(stream)} evolves from now on. ${rows ? `${plural(rows, 'row')} that it rescued before stay` : 'Any rows that it rescued before stay'} rescued until their documents change, or ${command} brings them in.`;
    if (rows) this.log.warn(message, 'rescuedEarlier', { stream, rows });
    else this.log.notice(message);
  }

  private warnOfSecrets(from: Schema, to: Schema): void {
    const { stream, reading } = this.run;
    const earlier = secretsIn(from.fields);
    const paths = secretsIn(to.fields).filter(
      (path) => !earlier.includes(path) && !reading.options.mask?.actionAt(path),
    );
    if (paths.length === 0) return;
    const message = `${printable(stream)}: ${secretsNote(paths)} After adding one, run ${resyncCall(JOB, stream)}.`;
    this.log.warn(message, 'secretCopied', { stream, paths });
  }

  private warnOfObstacle({ field, reason, message }: Obstacle): void {
    const { stream } = this.run;
    if (!isFirstTime(this, `obstacle ${field}`)) return;
    this.log.warn(
      (audience) =>
        `${worded(message, audience)} Rows that need the change are rescued meanwhile. The stream tries again, and then rewrites them by itself.`,
      'evolveBlocked',
      { stream, path: field, obstacle: reason },
    );
  }

  /** The warning of rescued rows names the path of any other refusal. */
  private warnOfRefusal({ path, reason, text }: Refusal): void {
    const { stream } = this.run;
    if ((reason !== 'tooManyFields' && reason !== 'noRoom') || !isFirstTime(this, reason)) return;
    this.log.warn(`${printable(stream)}: ${text}. Documents with further fields are rescued.`, 'tooManyFields', {
      stream,
      path,
    });
  }
}

function described({ kind, path, from, to }: SchemaChange): string {
  const field = quote(shorten(path, 200));
  const type = printable(shorten(String(to), 200));
  if (kind === 'added') return `the field ${field} is new, of type ${type}.`;
  if (kind === 'relaxed') return `the field ${field} may now be null or missing.`;
  return kind === 'widened'
    ? `the field ${field} is widened from ${from} to ${type}.`
    : `the field ${field} has turned out to be ${type}.`;
}
