import type { DataFrame } from '../src/batch/data-frame.js';
import { DBWriter } from '../src/databases/db-writer.js';
import { quote } from '../src/support/text.js';
import { checkChangeRules } from '../src/targets/change-write.js';
import type { Database } from '../src/targets/database.js';
import { FileDFWriter } from '../src/targets/files/file-writer.js';
import { isRemote } from '../src/targets/files/storage/index.js';
import type { Hooks, JobContext } from './context.js';
import type { WriterSection } from './job-schema.js';
import type { Places } from './places.js';

export interface StreamWriter {
  run(frame: DataFrame): Promise<{ readonly rows: number; readonly deleted?: number }>;
}

interface Destination {
  /** The keys of a `writer` that choose it. Its class refuses a section that lacks one that it needs. */
  readonly keys: readonly (keyof WriterSection)[];
  readonly usage: string;
  make(section: WriterSection, context: JobContext, hooks: Hooks): StreamWriter;
}

const DESTINATIONS: readonly Destination[] = [
  {
    keys: ['target', 'options', 'connection'],
    usage: 'target, for a collection or a table',
    make: ({ connection, target, options }, { connections }, { signal }) =>
      // The connection refuses the options that belong to another kind.
      new DBWriter<Database>({
        connection: connections.get(connection),
        target: target!,
        options: { ...options, signal },
      }),
  },
  {
    keys: ['path', 'format', 'ifExists', 'partitionBy', 's3'],
    usage: 'path and format, for a folder',
    make: ({ path, format, ...settings }, { file }) =>
      new FileDFWriter({ path: path! && (isRemote(path) ? path : file.pathOf(path)), format: format!, ...settings }),
  },
];

/** The keys that may stand beside those that a writer has. Undefined if it has none yet. */
export function keysBeside(section: WriterSection): string[] | undefined {
  const [first] = Object.keys(section) as (keyof WriterSection)[];
  return DESTINATIONS.find(({ keys }) => keys.includes(first))?.keys.slice();
}

export function writerOf(section: WriterSection, context: JobContext, hooks: Hooks): StreamWriter {
  const { places } = context.file;
  const given = Object.keys(section) as (keyof WriterSection)[];
  const destination = DESTINATIONS.find(({ keys }) => keys.includes(given[0]));
  const stranger = given.find((key) => !destination?.keys.includes(key));
  if (!destination || stranger) {
    const choices = DESTINATIONS.map(({ usage }) => usage).join(', or ');
    throw places.refusal(section, stranger, `a writer has either ${choices}. Give one of them.`);
  }
  return places.check(section, () => destination.make(section, context, hooks));
}

/** Finds the options that do not suit the stream's strategy, which the writer would learn only from its first frame. */
export function checkWriterSuits({ target, options }: WriterSection, followsChanges: boolean, places: Places): void {
  if (!options) return;
  if (followsChanges) {
    const idFields = [options.idFieldList ?? '_id'].flat().map((name) => name.trim());
    places.check(options, () => checkChangeRules({ ...options, idFields }, 'This writer'));
  } else if (options.onDelete !== undefined) {
    const doubt = `onDelete does nothing for ${quote(target!)}, since only the strategy changeStream sees deletes.`;
    places.warnAbout(options, 'onDelete', doubt);
  }
}
