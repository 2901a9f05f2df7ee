import type { HWMStore } from '../../hwm-store/store.js';
import type { DataFrame } from '../batch/data-frame.js';
import { ConnectionOptions } from '../mongodb/settings.js';
import type { Source } from '../mongodb/source.js';
import type { DataType } from '../schema/data-type.js';
import type { Logger } from '../support/logger.js';
import { keysOf, specOf } from '../support/options.js';
import type { Keys } from '../support/spec.js';
import type { Database } from '../targets/database.js';
import type { CommonWriteRules } from '../targets/options.js';
import { DBWriter, DBWriterOptions } from './db-writer.js';

export type ConnectionSection = Readonly<Partial<ConnectionOptions>>;
export type ServerConnection = Database & { close(): Promise<void> };

/** A job's `writer`: a `target` on a server, or a `path` with a `format`. Each connector may add keys. */
export interface WriterSection {
  readonly connection?: ConnectionSection;
  readonly target?: string;
  readonly options?: Partial<CommonWriteRules>;
  readonly path?: string;
  readonly format?: string;
  /** Beside a `path`. With a `target` it is one of the `options`. */
  readonly onDelete?: CommonWriteRules['onDelete'];
  readonly s3?: { readonly endpoint?: string };
}

export interface StreamWriter {
  run(frame: DataFrame): Promise<{ readonly rows: number; readonly deleted?: number }>;
}

/** All that jobs, `init` and the command know of a destination. `src/registry.ts` lists them. */
export interface Connector<Connection extends ServerConnection = ServerConnection> {
  /** The keys of its `writer`. Without a `server`, it is chosen by the choices of its `format`. */
  readonly keys: Keys;
  /** The keys that a writer needs, for a message. */
  readonly usage: string;
  readonly targetKey: 'target' | 'path';
  readonly capabilities: {
    readonly canVerify: boolean;
    /** Whether `_id` is the target's key, and so must be unique and not null. */
    readonly hasKey: boolean;
    /** Whether a row stays a BSON document, which need not fit its schema and could have the source's indexes. */
    readonly storesDocuments: boolean;
    /** Whether only one process may write a window, so that its partitions cannot go to workers. */
    readonly refusesWorkers?: boolean;
  };
  /** Defaults for the `options` of a stream with `every`, whose target is read while it is refreshed. */
  readonly refreshOptions?: object;
  readonly server?: Server<Connection>;
  readonly init?: InitRules<Connection>;
  /** Checks the section, and connects to nothing. A local `path` is absolute by now. */
  writer(section: WriterSection, connection: Connection | undefined, signal?: AbortSignal): StreamWriter;
}

/** A kind of database server. */
export interface Server<Connection extends ServerConnection = ServerConnection> {
  readonly name: string;
  readonly scheme: string;
  /** Whether the URI is meant for it, even if it is malformed. */
  claims(uri: string): boolean;
  /** Checks the settings, and connects at the first use. */
  connect(settings: ConnectionSection, logger: Logger | undefined): Connection;
  /** Throws for settings that would otherwise be refused only at the first use. */
  validate?(settings: ConnectionSection): void;
  /** For `tidemark check`: logs in, and says what about the server could surprise. */
  check(connection: Connection): Promise<{ database: string; notes: string[] }>;
  /** Marks on this server. `key` names their place in a job's `store`. */
  readonly store?: { readonly key: 'collection' | 'table'; open(connection: Connection, name?: string): HWMStore };
}

/** The flags of `init` that only some destinations take. All but `schema` are options of the writer. */
export interface InitChoices {
  readonly nested?: string | undefined;
  readonly names?: string | undefined;
  readonly schema?: string | undefined;
  readonly copyIndexes?: boolean | undefined;
}

/** What `init` does differently for a destination. */
export interface InitRules<Connection extends ServerConnection = ServerConnection> {
  /** Throws unless `--to` and the choices are well formed. It connects to nothing. */
  checkAddress?(to: string, choices: InitChoices): void;
  /** For a URI that can hold a secret elsewhere than in its login. */
  holdsSecret?(uri: string): boolean;
  /** The optional packages that a run needs. */
  packages?(writer: Pick<WriterSection, 'path' | 'format'>): string[];
  /** The choices that it takes, each with its default. */
  readonly choices?: InitChoices;
  /** Lines of YAML for `defaults.writer.options`. */
  options?(choices: InitChoices): string[];
  /** The `intervalMs` to write into the job, and why. */
  readonly interval?: { readonly ms: number; readonly comment: string };
  /** A sentence on when another choice would serve better, for a job that follows changes. */
  readonly hint?: string;
  /** Gives each collection a `target`, beside the job's `targets` and unlike any of them or of `reserved`. */
  targetNamer?(
    targets: readonly string[],
    reserved: readonly string[],
    choices: InitChoices,
  ): (collection: string) => string;
  /** Where a new job keeps its marks, if not simply under `name`. */
  storeName?(name: string, choices: InitChoices): string;
  /** Those of the targets that the server has already. */
  existing?(connection: Connection, targets: readonly string[]): Promise<string[]>;
  /** Whether the connection leads to the database that this collection is in. */
  holdsSource?(connection: Connection, source: Source): Promise<boolean>;
  /** The type to declare for one that was inferred. A number may be given a narrower one, which is widened as needed. */
  typeFor?(inferred: DataType): DataType;
  /** Whether the destination has its own use for a field's name. */
  isReserved?(field: string): boolean;
  /** For rows of a limited size: the bytes that fields may take in all, and those that one takes. */
  readonly row?: { readonly bytes: number; widthOf(type: DataType): number };
}

/** The writer's part of a connector for a database. `Rules` declares its `options`. */
export function writtenByDBWriter(
  Rules: new () => CommonWriteRules,
): Pick<Connector, 'keys' | 'usage' | 'targetKey' | 'writer'> {
  return {
    keys: { ...keysOf(DBWriterOptions), connection: specOf(ConnectionOptions), options: specOf(Rules) },
    usage: 'target, for a collection or a table',
    targetKey: 'target',
    writer: ({ target, options }, connection, signal) =>
      new DBWriter<Database>({ connection: connection!, target: target!, options: { ...options, signal } }),
  };
}
