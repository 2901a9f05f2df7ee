import type { Collection, Document } from 'mongodb';
import { isCollectionName, isConnection, type Connection } from '../src/mongodb/connection.js';
import { isUnmetWriteConcern, ServerCode, serverCodeOf } from '../src/mongodb/driver-errors.js';
import { watchingReplication } from '../src/mongodb/replication-watch.js';
import { HWMConflictError, WriteError } from '../src/support/errors.js';
import { Mandatory, Optional, parseOptions } from '../src/support/options.js';
import { messageOf, printable, quote, show } from '../src/support/text.js';
import { LedgerStore, placed, type Change } from './ledger-store.js';
import { checkLedger, Damage, type Ledger } from './ledger.js';

export class MongoHWMStoreOptions {
  @Mandatory(isConnection)
  connection!: Connection;

  @Optional(isCollectionName)
  collection?: string = 'tidemark_hwm';
}

/** A lost swap is tried again, since a reset must win against any run. `set` then finds its conflict. */
const SWAP_ATTEMPTS = 10;

/** Keeps each mark in a document, with majority reads and writes. For jobs that have no disk of their own. */
export class MongoHWMStore extends LedgerStore {
  readonly collection: string;
  readonly #connection: Connection;

  constructor(options: MongoHWMStoreOptions) {
    super();
    const { connection, collection } = parseOptions(MongoHWMStoreOptions, options, 'MongoHWMStore', {
      secret: ['connection'],
    });
    this.#connection = connection;
    this.collection = collection!;
  }

  /** @internal */
  protected async load(name: string): Promise<Ledger | undefined> {
    return (await this.#find({ _id: name }))[0];
  }

  /** @internal */
  protected loadAll(): Promise<Ledger[]> {
    return this.#find({});
  }

  /** @internal */
  protected async update(name: string, change: Change): Promise<void> {
    for (let attempt = 0; attempt < SWAP_ATTEMPTS; attempt++) {
      const current = await this.load(name);
      const next = change(current);
      if (!next || (await this.#swap(current, next))) return;
    }
    throw new HWMConflictError(
      `The mark ${quote(name)} keeps changing. Stop the other jobs that use it, and try again.`,
    );
  }

  #swap(current: Ledger | undefined, next: Ledger): Promise<boolean> {
    const _id = next.name;
    return this.#use('save', async (marks) => {
      if (current)
        return (
          (await marks.replaceOne({ _id, lastRevision: current.lastRevision, state: current.state }, next))
            .matchedCount === 1
        );
      return marks.insertOne({ _id, ...next }).then(
        () => true,
        (error) => (serverCodeOf(error) === ServerCode.DuplicateKey ? false : Promise.reject(error)),
      );
    });
  }

  async #find(filter: Document): Promise<Ledger[]> {
    const documents = await this.#use('load', (marks) => marks.find(filter).toArray());
    return documents.map(({ _id, ...raw }) => {
      try {
        const ledger = checkLedger(raw);
        // A case-insensitive collation would hand one mark to two names.
        if (ledger.name !== (filter._id ?? _id)) throw new Damage(`it holds the mark ${quote(ledger.name)}`);
        return ledger;
      } catch (error) {
        throw placed(error, `${this.#connection.database}.${this.collection} with _id ${show(_id)}`);
      }
    });
  }

  #use<Result>(
    verb: 'load' | 'save',
    work: (marks: Collection<Document & { _id: string }>) => Promise<Result>,
  ): Promise<Result> {
    return this.#connection
      .use(`${verb} a mark in ${this.collection}`, ({ db }) => {
        const wtimeout = db.writeConcern?.wtimeoutMS;
        const marks = db.collection<Document & { _id: string }>(this.collection, {
          readPreference: 'primary',
          readConcern: { level: 'majority' },
          writeConcern: { w: 'majority', wtimeoutMS: wtimeout },
        });
        // A majority read waits too, on a primary that has seen no majority since it started.
        return watchingReplication(db, { w: 'majority', wtimeout: verb === 'save' ? wtimeout : undefined }, () =>
          work(marks),
        );
      })
      .catch((error: Error) => {
        if (!isUnmetWriteConcern(error)) throw error;
        throw new WriteError(
          `Cannot ${verb} a mark in ${printable(this.collection)} with a majority: ${messageOf(error.cause)}. Check the members of the replica set, and run the job again.`,
          { target: this.collection, written: 0, cause: error.cause },
        );
      });
  }
}
