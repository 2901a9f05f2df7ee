import type { DataFrame } from '../batch/data-frame.js';
import { documentEnd, idOf, type RawDocuments } from '../bson/documents.js';
import type { Connection } from '../mongodb/connection.js';
import { ServerCode } from '../mongodb/driver-errors.js';
import type { WriteChannel, WriteFault, WriteReply } from '../mongodb/write-channel.js';
import { WriteError } from '../support/errors.js';
import { MAX_DOCUMENT_BYTES } from '../support/limits.js';
import { messageOf, plural, printable, show } from '../support/text.js';
import type { WriteOptionRules } from './options.js';
import { RefusedRow } from './refused-row.js';
import { requestsOf } from './requests.js';
import { StatementWriter } from './statements.js';

/** What a write did. `rows` is the sum of the other three. */
export interface WriteResult {
  readonly rows: number;
  readonly inserted: number;
  /** Rows that matched a document, whether or not they differed from it. */
  readonly updated: number;
  /** Rows that matched no document and were not to be inserted. */
  readonly skipped: number;
}

const ROWS_PER_REQUEST = 512;

function refusal(fault: WriteFault): RefusedRow {
  const remedy =
    fault.code === ServerCode.DuplicateKey
      ? 'Remove the duplicate, or write with operationType "replace".'
      : 'Fix the row or the target.';
  return new RefusedRow(fault.index!, messageOf(fault.errmsg), remedy, {
    cause: Object.assign(new Error(fault.errmsg), fault),
  });
}

/** One frame on its way into one collection. */
export class WriteRun {
  private readonly counts = { rows: 0, inserted: 0, updated: 0, skipped: 0 };

  constructor(
    private readonly connection: Connection,
    private readonly target: string,
    private readonly channel: WriteChannel,
    private readonly options: WriteOptionRules,
  ) {}

  async write(frame: DataFrame): Promise<WriteResult> {
    const replaces = this.options.operationType === 'replace' && frame.schema.fields.some(({ name }) => name === '_id');
    let inFlight: Promise<void> | undefined;
    try {
      // The next request is read and encoded while the server works on this one.
      for await (const request of requestsOf(frame, ROWS_PER_REQUEST)) {
        await inFlight;
        inFlight = this.send(request, replaces);
        inFlight.catch(() => {});
      }
    } finally {
      await inFlight;
    }
    return this.counts;
  }

  private async send(request: RawDocuments, replaces: boolean): Promise<void> {
    try {
      checkSizes(request);
      const reply = await (replaces
        ? this.channel.send('update', new StatementWriter(request).write())
        : this.channel.send('insert', request.input.bytes));
      this.count(reply, request.starts.length, replaces);
      if (reply.writeErrors) throw refusal(reply.writeErrors[0]);
      if (reply.writeConcernError)
        throw Object.assign(new Error(reply.writeConcernError.errmsg), reply.writeConcernError);
    } catch (error) {
      throw this.failure(error, request);
    }
  }

  private count({ n, upserted }: WriteReply, sent: number, replaces: boolean): void {
    const written = n ?? sent;
    const inserted = replaces ? (upserted?.length ?? 0) : written;
    this.counts.rows += written;
    this.counts.inserted += inserted;
    this.counts.updated += written - inserted;
  }

  private failure(error: unknown, { input, starts }: RawDocuments): WriteError {
    const { target } = this;
    const written = this.counts.rows;
    const progress = `Written so far: ${plural(written, 'row')}.`;
    if (error instanceof RefusedRow) {
      const id = idOf(input, starts[error.index]);
      const row = id === undefined ? 'a row' : `the row with _id ${show(id)}`;
      return new WriteError(`${printable(target)}: ${row} was refused: ${error.message}. ${progress} ${error.remedy}`, {
        target,
        written,
        id,
        cause: error.cause,
      });
    }
    const cause = this.connection.failure(error, `write to ${target}`);
    return new WriteError(`${cause.message} ${progress}`, { target, written, cause });
  }
}

function checkSizes({ input, starts }: RawDocuments): void {
  // A request is cut after any large document, so only the last can be too large.
  const start = starts.at(-1)!;
  const size = documentEnd(input, start) - start;
  if (size > MAX_DOCUMENT_BYTES) {
    throw new RefusedRow(
      starts.length - 1,
      `it takes ${plural(size, 'byte')}, and a document holds 16 MiB`,
      'Make it smaller, or split it.',
    );
  }
}
