import type { DatabaseError, PoolClient, QueryResult } from 'pg';
import { BlockerWarnings } from '../../postgres/backends.js';
import type { PostgresConnection } from '../../postgres/connection.js';
import { loadCopyStreams } from '../../postgres/driver.js';
import { abortable, pause } from '../../support/abort.js';
import { messageOf } from '../../support/text.js';

/** The classes of SQLSTATE that speak of the server, the session or the statement. A trigger may raise any other. */
const NOT_OF_ROWS = /^(08|0A|25|26|28|3D|3F|40|42|53|54001|54011|55|57|58|F0|XX)/;

/** The server would not take what a statement asked of it, and the session can go on. */
export class Refusal extends Error {
  constructor(override readonly cause: DatabaseError) {
    super([cause.message, cause.detail].filter(Boolean).map(messageOf).join('. '));
  }
}

/** One client, whose failures come as a `Refusal` or as one of our errors. */
export class Session {
  /** Called when rows have left for the server, which is then busy for a while. */
  onRowsSent: (() => void) | undefined;
  /** Savepoint statements that go with the next one, since the server would idle during a round trip of their own. */
  private deferred = '';

  constructor(
    private readonly client: PoolClient,
    private readonly explain: (error: unknown) => Error,
    private readonly signal: AbortSignal | undefined,
    /** For one wait for a lock. */
    readonly blockerWarnings: () => BlockerWarnings,
  ) {}

  async rows<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return (await this.run(text, values)).rows as Row[];
  }

  run(text: string, values?: unknown[]): Promise<QueryResult> {
    return this.guarded(async () => {
      if (this.deferred) await this.client.query(this.takeDeferred());
      return this.client.query(text, values);
    });
  }

  /** Runs a statement whose parameters hold rows. */
  async runWithRows(text: string, values: unknown[]): Promise<QueryResult> {
    if (this.deferred) await this.run(this.takeDeferred());
    const result = this.run(text, values);
    this.onRowsSent?.();
    return result;
  }

  /** Runs a `COPY … FROM STDIN`, and gives the number of rows that went in. */
  copy(text: string, bytes: Buffer): Promise<number> {
    return this.guarded(
      () =>
        new Promise((resolve, reject) => {
          const stream = this.client.query(loadCopyStreams().from(this.takeDeferred() + text));
          stream.on('error', reject).on('finish', () => resolve(stream.rowCount));
          stream.write(bytes, () => setImmediate(() => this.onRowsSent?.()));
          stream.end();
        }),
    );
  }

  /** Within a transaction. A refusal undoes `work` alone, and is given instead of thrown. */
  async attempt<Result>(work: () => Promise<Result>): Promise<Result | Refusal> {
    this.deferred += 'savepoint attempt; ';
    try {
      const result = await work();
      this.deferred += 'release attempt; ';
      return result;
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      await this.run('rollback to attempt; release attempt');
      return error;
    }
  }

  /** Undoes what the attempt at hand has done so far. */
  async undoAttempt(): Promise<undefined> {
    return void (await this.run('rollback to attempt'));
  }

  pause(ms: number): Promise<void> {
    return pause(ms, this.signal);
  }

  private takeDeferred(): string {
    const { deferred } = this;
    this.deferred = '';
    return deferred;
  }

  private guarded<Result>(start: () => Promise<Result>): Promise<Result> {
    this.signal?.throwIfAborted();
    return abortable(
      start().catch((error) => Promise.reject(this.explain(error))),
      this.signal,
    );
  }
}

function isRefusal(error: unknown): error is DatabaseError {
  if (!(error instanceof Error && 'severity' in error)) return false;
  const { code = '', routine } = error as DatabaseError;
  // Row-level security refuses a row with the code of a missing privilege.
  return !NOT_OF_ROWS.test(code) || routine === 'ExecWithCheckOptions' || routine === 'exec_stmt_raise';
}

/** Opens sessions for one action. `action` finishes "Could not …". */
export class Sessions {
  constructor(
    private readonly connection: PostgresConnection,
    private readonly action: string,
    private readonly signal?: AbortSignal,
  ) {}

  /** Outside any transaction, to read. */
  look<Result>(work: (session: Session) => Promise<Result>): Promise<Result> {
    const explain = (error: unknown): Error => this.connection.failure(error, this.action);
    return this.connection.use(this.action, (client) => work(this.open(client, explain)), this.signal);
  }

  /** What `work` throws is passed on as it is. A deferred constraint makes the commit throw a `Refusal`. */
  async transaction<Result>(work: (session: Session) => Promise<Result>): Promise<Result> {
    const explain = (error: unknown): Error =>
      isRefusal(error) ? new Refusal(error) : this.connection.failure(error, this.action);
    let isWorking = false;
    const inSession = async (client: PoolClient): Promise<Result> => {
      isWorking = true;
      const session = this.open(client, explain);
      // Compiling a statement would take longer than running it. Fewer digits would round a double that becomes text.
      await session.run('set local jit = off; set local extra_float_digits = 3');
      const result = await work(session);
      this.signal?.throwIfAborted();
      isWorking = false;
      return result;
    };
    try {
      return await this.connection.transaction(this.action, inSession, this.signal);
    } catch (error) {
      if (isWorking) throw error;
      this.signal?.throwIfAborted();
      throw explain(error);
    }
  }

  private open(client: PoolClient, explain: (error: unknown) => Error): Session {
    const { logger, place } = this.connection;
    return new Session(client, explain, this.signal, () => new BlockerWarnings(logger, this.action, place));
  }
}
