import type { Collection, Document } from 'mongodb';
import { isCollectionName, isConnection, type Connection } from '../src/mongodb/connection.js';
import { isUnmetWriteConcern, ServerCode, serverCodeOf } from '../src/mongodb/driver-errors.js';
import { watchingReplication } from '../src/mongodb/replication-watch.js';
import { WriteError } from '../src/support/errors.js';
import { Mandatory, Optional, parseOptions } from '../src/support/options.js';
import { messageOf, printable, show } from '../src/support/text.js';
import { classified, isTransient } from '../src/support/transient.js';
import { andRunAgain } from '../src/support/wording.js';
import { LedgerStore, ledgerAt, swapWithRetries, type Change } from './ledger-store.js';
import type { Ledger } from './ledger.js';
import { UNREADABLE_TOKEN, type Slot } from './slots.js';

export class MongoHWMStoreOptions {
  @Mandatory(isConnection)
  connection!: Connection;

  @Optional(isCollectionName)
  collection?: string = 'tidemark_hwm';
}

type Named = Document & { _id: string | { record: string } };

/** Records lie among the leases, so that they need no further privilege. */
function idOf(slot: Slot, name: string): Named['_id'] {
  return slot === 'lease' ? name : { record: name };
}

function insertNew(collection: Collection<Named>, document: Named): Promise<boolean> {
  return collection.insertOne(document).then(
    () => true,
    (error) => (serverCodeOf(error) === ServerCode.DuplicateKey ? false : Promise.reject(error)),
  );
}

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
  protected update(name: string, change: Change): Promise<void> {
    return swapWithRetries(name, async () => {
      const current = await this.load(name);
      const next = change(current);
      if (!next) return true;
      return this.#use('save', 'mark', async (marks) => {
        if (!current) return insertNew(marks, { _id: name, ...next });
        const { lastRevision, state } = current;
        return (await marks.replaceOne({ _id: name, lastRevision, state }, next)).matchedCount === 1;
      });
    });
  }

  /** @internal */
  protected async loadSlot(slot: Slot, name: string): Promise<unknown> {
    return (await this.#use('load', slot, (slots) => slots.findOne({ _id: idOf(slot, name) }))) ?? undefined;
  }

  /** @internal */
  protected async swapSlot(slot: Slot, name: string, value?: object, expectedToken?: string): Promise<boolean> {
    const _id = idOf(slot, name);
    if (expectedToken === undefined)
      return value
        ? this.#use('save', slot, (slots) => insertNew(slots, { _id, ...value }))
        : !(await this.loadSlot(slot, name));
    const token = { $cond: [{ $eq: [{ $type: '$token' }, 'string'] }, '$token', UNREADABLE_TOKEN] };
    const filter = { _id, $expr: { $eq: [token, { $literal: expectedToken }] } };
    return this.#use('save', slot, async (slots) =>
      value
        ? (await slots.replaceOne(filter, value)).matchedCount === 1
        : (await slots.deleteOne(filter)).deletedCount === 1,
    );
  }

  async #find(filter: Document): Promise<Ledger[]> {
    const documents = await this.#use('load', 'mark', (marks) => marks.find(filter).toArray());
    return documents.map(({ _id, ...raw }) => {
      const place = `${this.#connection.database}.${this.collection} with _id ${show(_id)}`;
      // A case-insensitive collation would hand one mark to two names.
      return ledgerAt(place, raw, (name) => name === (filter._id ?? _id));
    });
  }

  #use<Result>(
    verb: 'load' | 'save',
    noun: 'mark' | Slot,
    work: (collection: Collection<Named>) => Promise<Result>,
  ): Promise<Result> {
    // Earlier releases take every document beside the marks for a mark.
    const name = noun === 'mark' ? this.collection : `${this.collection}.leases`;
    return this.#connection
      .use(`${verb} a ${noun} in ${name}`, ({ db }) => {
        const wtimeout = db.writeConcern?.wtimeoutMS;
        const collection = db.collection<Named>(name, {
          readPreference: 'primary',
          readConcern: { level: 'majority' },
          writeConcern: { w: 'majority', wtimeoutMS: wtimeout },
        });
        // A majority read waits too, on a primary that has seen no majority since it started.
        return watchingReplication(db, { w: 'majority', wtimeout: verb === 'save' ? wtimeout : undefined }, () =>
          work(collection),
        );
      })
      .catch((error: Error) => {
        if (!isUnmetWriteConcern(error)) throw error;
        const unmet = new WriteError(
          (audience) =>
            `Cannot ${verb} a ${noun} in ${printable(name)} with a majority: ${messageOf(error.cause)}. Check the members of the replica set${andRunAgain(audience)}.`,
          { reason: 'writeConcernUnmet', target: name, written: 0, cause: error.cause },
        );
        throw classified(unmet, isTransient(error) ? 'transient' : 'permanent');
      });
  }
}
