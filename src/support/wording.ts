import { printable, quote } from './text.js';

/** Who reads a message. A remedy names only what that reader can do. */
export interface Audience {
  /** Whether the reader has a job file and the command, and not the library's classes. */
  readonly isJob: boolean;
  /** Whether the work is tried again by itself, so that nobody has to run it again. */
  readonly isRetried?: boolean;
}

export const LIBRARY: Audience = { isJob: false };
export const JOB: Audience = { isJob: true };

/** A message. One that differs with its reader is a function, which is called where it is shown. */
export type Wording = string | ((audience: Audience) => string);

export function worded(message: Wording, audience: Audience): string {
  return typeof message === 'string' ? message : message(audience);
}

/** Stands for the job's path in a remedy. The command, which knows the path, puts it in. */
export const JOB_FILE = '<job file>';

/** A text as one argument of a POSIX shell. */
export function shellWord(text: string): string {
  return /^[\w./:@+-]+$/.test(text) ? text : `'${printable(text).replaceAll("'", `'\\''`)}'`;
}

/** What forgets a mark. */
export function resetCall({ isJob }: Audience, mark: string): string {
  if (!isJob) return `store.reset(${quote(mark)})`;
  const [name, job] = [shellWord(mark), `--job ${JOB_FILE}`];
  return `"tidemark hwm reset ${mark.startsWith('-') ? `${job} -- ${name}` : `${name} ${job}`}"`;
}

/** What makes a collection or a table equal to its source. */
export function repairCall({ isJob }: Audience): string {
  return isJob ? `"tidemark verify ${JOB_FILE} --repair"` : 'verify({ repair: true })';
}

/** What makes any target equal to its source, from a new position. `--stream` takes the name of a mark too. */
export function resyncCall({ isJob }: Audience, stream: string): string {
  if (!isJob) return `job.resync({ stream: ${quote(stream)} })`;
  return `"tidemark resync ${JOB_FILE} --stream${stream.startsWith('-') ? '=' : ' '}${shellWord(stream)}"`;
}

/** Ends a remedy such as "Check the server". */
export function andRunAgain({ isRetried }: Audience): string {
  return isRetried ? '' : ', and run the job again';
}
