import type { HWMStore } from '../hwm-store/store.js';
import { quote } from '../src/support/text.js';
import { AddedRecord } from './added-record.js';
import type { JobContext } from './context.js';
import { UnknownPaths } from './fields.js';
import type { NewStream } from './init/streams.js';
import type { StreamSection } from './job-schema.js';
import type { Stream } from './stream.js';
import { streamsOf } from './streams.js';
import { accountedFor, addsCollections } from './whole-database.js';

/** The streams of a job: those of its file, and then those that it has added by itself. */
export class JobStreams {
  /** It grows in place. */
  readonly all: Stream[];
  /** One for each stream. */
  readonly sections: StreamSection[];
  /** Those that only the record has. */
  readonly added = new Map<Stream, NewStream>();
  /** Only under `onNewCollection: add`. */
  readonly record: AddedRecord | undefined;
  private recorded: NewStream[] = [];
  private latestRefresh: Promise<unknown> = Promise.resolve();

  /** Checks the file's streams, and connects to nothing. */
  static async of(context: JobContext, store: HWMStore): Promise<JobStreams> {
    const unknownPaths = new UnknownPaths(context.file);
    const listed = await streamsOf(context, store, context.file.root.streams, unknownPaths);
    return new JobStreams(context, store, listed, unknownPaths);
  }

  private constructor(
    private readonly context: JobContext,
    private readonly store: HWMStore,
    listed: Stream[],
    readonly unknownPaths: UnknownPaths,
  ) {
    const { root } = context.file;
    this.all = listed;
    this.sections = [...root.streams];
    this.record = addsCollections(root) ? new AddedRecord(context, store) : undefined;
  }

  /** The collections that need no new stream. */
  get known(): Set<string | undefined> {
    return accountedFor({ ...this.context.file.root, streams: this.sections });
  }

  /** Takes in what any process has added. Gives all of the record, with what the file now lists or leaves out. */
  refresh(): Promise<NewStream[]> {
    const refreshed = this.latestRefresh.then(() => this.load());
    this.latestRefresh = refreshed.catch(() => {});
    return refreshed;
  }

  /** The stream that a plan would be. It does not join the job. */
  async streamOf(plan: NewStream): Promise<Stream> {
    const [stream] = await streamsOf(this.context, this.store, [this.record!.sectionOf(plan)]);
    return stream;
  }

  /** The added streams whose collection the file now copies to another target. Theirs is written no more. */
  async displaced(): Promise<Stream[]> {
    const { streams } = this.context.file.root;
    const displaced: Stream[] = [];
    for (const plan of this.recorded) {
      const listed = this.all.filter((_, index) => streams[index]?.reader.source === plan.collection);
      if (listed.length === 0) continue;
      const stream = await this.streamOf(plan);
      const { name } = stream.open().target;
      if (!listed.some((each) => each.open().target.name === name)) displaced.push(stream);
    }
    return displaced;
  }

  private async load(): Promise<NewStream[]> {
    const recorded = (this.recorded = (await this.record?.read()) ?? []);
    const { known } = this;
    for (const plan of recorded.filter(({ collection }) => !known.has(collection))) {
      const stream = await this.streamOf(plan);
      const rival = this.all.findIndex(({ name, mark }) => name === stream.name || (mark && mark === stream.mark));
      if (rival >= 0) {
        const fault = `this stream has the name or the mark of the one that was added for ${quote(plan.collection)}. Give it another, or list that collection under wholeDatabase.except.`;
        throw this.context.file.places.refusal(this.sections[rival], undefined, fault);
      }
      this.all.push(stream);
      this.sections.push(this.record!.sectionOf(plan));
      this.added.set(stream, plan);
    }
    return recorded;
  }
}
