import type { DataFrame } from '../src/batch/data-frame.js';
import { DBWriter } from '../src/databases/db-writer.js';
import { FileDFWriter } from '../src/targets/files/file-writer.js';
import type { Hooks, JobContext } from './context.js';
import type { WriterSection } from './job-schema.js';

export interface StreamWriter {
  run(frame: DataFrame): Promise<{ readonly rows: number }>;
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
    usage: 'target, for a collection',
    make: ({ connection, target, options }, { connections }, { signal }) =>
      new DBWriter({ connection: connections.get(connection), target: target!, options: { ...options, signal } }),
  },
  {
    keys: ['path', 'format'],
    usage: 'path and format, for a folder',
    make: ({ path, format }, { file }) => new FileDFWriter({ path: path! && file.pathOf(path), format: format! }),
  },
];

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
