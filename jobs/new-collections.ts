import { isDeepStrictEqual } from 'node:util';
import { listCollections, type CollectionInfo } from '../src/mongodb/catalog.js';
import { Source } from '../src/mongodb/source.js';
import { abortable, pause } from '../src/support/abort.js';
import { addressedTo } from '../src/support/errors.js';
import type { Log } from '../src/support/logger.js';
import { messageOf, plural, printable, quote } from '../src/support/text.js';
import { JOB } from '../src/support/wording.js';
import type { JobContext } from './context.js';
import { masksMore } from './fields.js';
import { helloOf, planCollection, type CollectionPlan } from './init/collection-plan.js';
import { defaultStages, takenIn } from './init/job-destination.js';
import { nameStreams } from './init/streams.js';
import { refuseSourceAsTarget } from './init/target-checks.js';
import type { JobSection, StreamSection } from './job-schema.js';
import type { JobStreams } from './job-streams.js';
import { homeOf, isInternal, listed } from './whole-database.js';

const LOOK_AGAIN_MS = { add: 2000, warn: 10_000 };
/** For a collection that could not be added, since its obstacle may pass. */
const TRY_AGAIN_MS = 30_000;

/** Whether a stream may keep a field from its target that a new stream, which has only the defaults, would copy. */
function hidesFields(section: StreamSection, job: JobSection): boolean {
  if (masksMore(section, job)) return true;
  const { pipeline } = section.reader;
  if (pipeline === undefined || isDeepStrictEqual(pipeline, job.defaults?.reader?.pipeline)) return false;
  // The pipeline by which `init` moves an _id aside.
  return !/^\[\{"\$set":\{"\w+":"\$_id"\}\},\{"\$unset":"_id"\}\]$/.test(
    JSON.stringify(pipeline, (_, value) => (typeof value === 'bigint' ? String(value) : value)),
  );
}

/** Under `wholeDatabase`, finds the collections that have no stream during one run. It adds them, or warns once. */
export class NewCollections {
  private readonly log: Log;
  private readonly tryAgainAt = new Map<string, number>();
  private hasLooked = false;

  constructor(
    private readonly context: JobContext & { readonly logger: Log },
    private readonly streams: JobStreams,
    /** Called whenever the job may have more streams. */
    private readonly onChange: () => void,
    private readonly isDryRun: boolean = false,
  ) {
    this.log = context.logger.withoutRepeats();
  }

  /** Throws nothing: the streams report an outage, and the next look makes up for one that failed. */
  async look(signal: AbortSignal | undefined): Promise<void> {
    const isFirst = !this.hasLooked;
    this.hasLooked = true;
    try {
      await abortable(this.find(signal), signal);
      if (isFirst) await abortable(this.warnOfDisplaced(), signal);
    } catch (error) {
      if (signal?.aborted || !(isFirst || this.streams.record)) return;
      this.log.warn(`New collections could not be looked for: ${messageOf(addressedTo(error, JOB))}.`, 'checkSkipped');
    }
  }

  /** Looks at intervals, until the signal. */
  async watch(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await pause(LOOK_AGAIN_MS[this.streams.record ? 'add' : 'warn'], signal).catch(() => {});
      if (!signal.aborted) await this.look(signal);
    }
  }

  private async find(signal: AbortSignal | undefined): Promise<void> {
    const mongo = homeOf(this.context);
    const found = await mongo.use('list the collections', ({ db }) =>
      db.listCollections({}, { nameOnly: true, authorizedCollections: true }).toArray(),
    );
    const unknown = (): string[] => {
      const { known } = this.streams;
      const isDue = (name: string): boolean => (this.tryAgainAt.get(name) ?? 0) <= performance.now();
      return found.map(({ name }) => name).filter((name) => !known.has(name) && !isInternal(name) && isDue(name));
    };
    if (unknown().length > 0) await this.streams.refresh();
    signal?.throwIfAborted();
    this.onChange();
    const names = unknown().sort();
    if (names.length === 0) return;

    const { root } = this.context.file;
    const hiding = this.streams.all.find((_, index) => hidesFields(this.streams.sections[index], root));
    if (!this.streams.record) return this.leaveOut(names, '', Infinity);
    if (hiding) {
      const cause = `The stream ${quote(hiding.name)} may hide fields that a renamed copy of its collection would show. `;
      return this.leaveOut(names, cause, Infinity);
    }
    if (this.isDryRun) {
      const message = `A run would try to add a stream for ${listed(names)}. A dry run adds none.`;
      return this.log.warn(message, 'collectionWithoutStream', { collections: names });
    }
    for (const info of await listCollections(mongo)) {
      if (!unknown().includes(info.name)) continue;
      const obstacle = await this.add(info, signal).catch((error) => messageOf(addressedTo(error, JOB)));
      signal?.throwIfAborted();
      this.onChange();
      if (obstacle) this.leaveOut([info.name], `It could not be added: ${obstacle}. `, TRY_AGAIN_MS);
    }
  }

  private async warnOfDisplaced(): Promise<void> {
    for (const stream of await this.streams.displaced()) {
      const { target, reading } = stream.open();
      if ((await target.describe(undefined)).identity === undefined) continue;
      const { collection } = reading;
      this.log.warn(
        `${printable(target.name)} is no longer kept up to date. The job had added a stream that copied ${quote(collection)} to it, and the job file now copies that collection elsewhere. Remove that copy, or remove the file's stream to go on with the added one.`,
        'streamDisplaced',
        { collection, target: target.name },
      );
    }
  }

  /** Gives what keeps it from being added, if anything does. */
  private async add(info: CollectionInfo, signal: AbortSignal | undefined): Promise<string | undefined> {
    const { context, streams } = this;
    const { defaults } = context.file.root;
    const { connector } = streams.record!.destination;
    const mongo = homeOf(context);
    if (connector.server)
      await refuseSourceAsTarget(mongo, [info], connector, context.connections.get(defaults!.writer!.connection));
    const source = new Source(mongo, info.name, { signal });
    const plan = await planCollection(source, info, await helloOf(mongo), connector, defaultStages(context));
    if (plan.movedId && defaults?.reader?.pipeline)
      return 'its _id needs a pipeline, which would take the place of that under defaults';
    return this.record(plan);
  }

  private async record(plan: CollectionPlan): Promise<string | undefined> {
    const { context, streams } = this;
    const record = streams.record!;
    const { destination } = record;
    for (;;) {
      const { length } = await streams.refresh();
      if (streams.known.has(plan.collection)) return undefined;
      const taken = await takenIn(context, destination, streams.sections);
      const [named] = await nameStreams([plan], destination, context.file.pathOf('.'), taken);
      const { target } = (await streams.streamOf(named)).open();
      if ((await target.describe(undefined)).identity !== undefined) {
        // Another process of this job may have just made it.
        if ((await streams.refresh()).length > length) continue;
        return `its target ${printable(target.name)} exists already`;
      }
      if (!(await record.append(named, length))) continue;
      const { collection, notes } = plan;
      const message = [`Added a stream for the new collection ${quote(collection)}.`, ...notes].join(' ');
      this.log.recovered(message, { stream: named.name, collection });
      await streams.refresh();
      return undefined;
    }
  }

  private leaveOut(names: readonly string[], cause: string, forMs: number): void {
    for (const name of names) this.tryAgainAt.set(name, performance.now() + forMs);
    this.log.warn(
      `${plural(names.length, 'collection')} without a stream will not be copied: ${listed(names)}. ${cause}Add streams with "tidemark init --update", or list what you do not want under wholeDatabase.except.`,
      'collectionWithoutStream',
      { collections: names },
    );
  }
}
