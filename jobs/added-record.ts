import { hash } from 'node:crypto';
import { relative } from 'node:path';
import type { HWMStore } from '../hwm-store/store.js';
import { StreamRecord } from '../hwm-store/stream-record.js';
import { parseSchema } from '../src/schema/parse-schema.js';
import { schemeOf } from '../src/support/files.js';
import type { JobContext } from './context.js';
import { withDefaults } from './defaults.js';
import type { Destination } from './init/destination.js';
import { destinationIn } from './init/job-destination.js';
import { streamsYaml } from './init/job-yaml.js';
import { nextTarget, type NewStream } from './init/streams.js';
import type { StreamSection } from './job-schema.js';
import { homeOf } from './whole-database.js';

/** A `NewStream` with its schema as JSON. */
type StoredStream = Omit<NewStream, 'schema'> & { readonly schema: object };

/** The streams that a job has added by itself, in a record of its store. The list only grows. */
export class AddedRecord {
  readonly destination: Destination;
  /** Tells this job from the others of its store. */
  private readonly id: string;
  private readonly record: StreamRecord;

  constructor(
    private readonly context: JobContext,
    private readonly store: HWMStore,
  ) {
    const { places, root } = context.file;
    this.destination = destinationIn(context);
    this.id = hash('sha256', JSON.stringify(this.route())).slice(0, 12);
    this.record = new StreamRecord(store, `tidemark-job-${this.id}`);
    if (this.record.isSupported) return;
    const fault = 'add needs a store that keeps records, and this one does not. Choose another store, or write warn.';
    throw places.refusal(root.wholeDatabase!, 'onNewCollection', fault);
  }

  async read(): Promise<NewStream[]> {
    const { added = [] } = await this.record.read();
    return (added as StoredStream[]).map((stream) => ({ ...stream, schema: parseSchema(stream.schema) }));
  }

  /** False if the record no longer has just `count` streams, since another process came first. */
  async append(stream: NewStream, count: number): Promise<boolean> {
    const stored: StoredStream = { ...stream, mark: await this.claimMark(stream), schema: stream.schema.toJSON() };
    let isFirst = false;
    await this.record.update(({ added = [] }) => {
      isFirst = added.length === count;
      return isFirst ? { added: [...added, stored] } : {};
    });
    return isFirst;
  }

  /** The stream as the job would have it after `init --update`. */
  sectionOf(stream: NewStream): StreamSection {
    const { file } = this.context;
    const { streams } = file.parse(`streams:${streamsYaml([stream], this.destination, '  ')}`);
    const [section] = withDefaults({ ...file.root, streams }, file.places).streams;
    // The default of a schema in a file.
    const options = { unknownFields: 'warn' as const, ...section.reader.options };
    return { ...section, reader: { ...section.reader, dfSchema: stream.schema.toJSON(), options } };
  }

  /** A mark has its stream's name, unless the store has given that to another job. */
  private async claimMark({ name, snapshotBecause }: NewStream): Promise<string | undefined> {
    if (snapshotBecause) return undefined;
    const isFree = (await this.store.get(name)) === undefined;
    let owner: string | undefined;
    await new StreamRecord(this.store, name).update(({ addedBy }) => {
      owner = addedBy ?? (isFree ? this.id : undefined);
      return { addedBy: owner };
    });
    return owner === this.id ? name : `${name}-${this.id}`;
  }

  /** What the job copies, and where to. It has no host or login, which differ between the processes of one job. */
  private route(): unknown[] {
    const { file, connections } = this.context;
    const { defaults, store, streams, wholeDatabase } = file.root;
    const { connector, path } = this.destination;
    const source = [homeOf(this.context).database, wholeDatabase!.name];
    if (path === undefined) {
      const { uri = '', database } = connections.open(defaults!.writer!.connection).settings;
      const targets = streams.flatMap(({ writer }) => writer.target ?? []);
      // A made-up table shows the schema that new ones get.
      return [...source, database ?? /\/\/[^/]*\/([^?\s]*)/.exec(uri)?.[1], nextTarget(connector, targets, [])('?')];
    }
    const folder = file.parse(`streams: []\nwholeDatabase: { folder: ${JSON.stringify(path)} }`).wholeDatabase!.folder!;
    if (schemeOf(folder)) return [...source, folder];
    // A folder and its marks may be moved together.
    return [...source, store?.path ? relative(file.pathOf(store.path), file.pathOf(folder)) : file.pathOf(folder)];
  }
}
