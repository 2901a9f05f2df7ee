import { randomUUID } from 'node:crypto';
import type { Learned } from '../src/schema/learned.js';
import { HWMConflictError } from '../src/support/errors.js';
import { isPlainObject } from '../src/support/objects.js';
import { quote } from '../src/support/text.js';
import type { HWMRecord, HWMStore } from './store.js';

export interface OwnerRequest {
  /** No other runner takes it up, so one that a killed command has left behind starts nothing later. */
  readonly holder: string;
  readonly task: string;
  readonly options: Readonly<Record<string, unknown>>;
  readonly isTaken?: boolean;
  readonly answer?: unknown;
}

/** A stream's `fields`. `keyCheck` differs with the key. */
export interface FieldRulesNote {
  readonly drop: readonly string[];
  readonly hash: readonly string[];
  readonly rename: Readonly<Record<string, string>>;
  readonly keyCheck?: string;
}

/** What a stream remembers beside its mark. Whatever is absent is unknown. Keys of a later release are kept. */
export interface RecordFields {
  /** Only in a job's own record: the streams that it has added. See `AddedRecord`. */
  readonly added?: readonly object[];
  /** The job that has taken this name for a stream that it added. */
  readonly addedBy?: string | undefined;
  /** See `Witnesses`. */
  readonly witnesses?: { readonly revision: number; readonly values: Readonly<Record<string, string>> };
  /** See `StoredScan`. */
  readonly scan?: { readonly revision: number; readonly identity: string; readonly place: unknown };
  /** The last run's error. It is out of date once the mark has a revision above this one. */
  readonly failure?: {
    readonly reason: string;
    readonly message: string;
    readonly at: string;
    readonly revision?: number;
  };
  /** A doubt about the target, which stays until it is found or made equal. */
  readonly suspect?: { readonly reason: string; readonly message: string; readonly at: string };
  /** The rescued rows that were written since a time, and how many of them did not fit at each path. */
  readonly rescued?: {
    readonly rows: number;
    readonly paths: Readonly<Record<string, number>>;
    readonly since: string;
  };
  /** The last comparison, and the rows that it left wrong. The next is due one interval after `scheduledFrom`. */
  readonly verified?: { readonly at?: string; readonly wrong?: number; readonly scheduledFrom?: string };
  /** What the target was filled from: the query's hash, the collection's identity and about how many documents it had. */
  readonly origin?: {
    readonly query?: string;
    readonly source?: string;
    readonly documents?: number;
    /** Why the target may hold the last copy of some rows. It stays until the target is found or made equal. */
    readonly hazard?: string;
  };
  /** A packed sample of the target, from a `verify` that has ended a doubt. The mark's owner makes it a witness. */
  readonly sample?: { readonly key: string; readonly identity?: string; readonly rows: string };
  /** Set while a resync goes on as a first copy. `earlier` names the files to remove after it. */
  readonly resync?: { readonly earlier?: { readonly belowVersion: string } };
  /** Set, to a new id each time, while rows wait to be written again in a newer schema. */
  readonly repair?: string;
  /** By id, the work that commands have asked of the holder of the lease. */
  readonly requests?: Readonly<Record<string, OwnerRequest>>;
  /** What `evolve` has added to the declared schema. Absent until the stream has run under it. */
  readonly learned?: Learned;
  /** Set until the target has followed `learned`. */
  readonly unfinished?: {
    /** What was in effect before. The `blocked` fields stay so, and rows that outgrow them are rescued. */
    readonly before: Learned;
    readonly blocked: readonly string[];
    /** What blocks them, in whole sentences. */
    readonly causes?: readonly string[];
  };
  /** Under `evolve`, the hash of the schema that rows are written in. */
  readonly inEffect?: string;
  /** Those that rows were last written by. Absent until the stream has had any. */
  readonly rules?: FieldRulesNote;
  /** Set from a change of the rules to the resync that clears them. `paths` are those that earlier rows do not hide. */
  readonly oldValues?: { readonly at: string; readonly paths: readonly string[] };
  /** The names that earlier rules gave to fields. */
  readonly renamedTo?: readonly string[];
}

const SWAP_ATTEMPTS = 20;

/** A damaged record says nothing, and the next change replaces it. */
function fieldsOf(record: HWMRecord | undefined): RecordFields {
  try {
    const fields: unknown = JSON.parse(record?.text ?? '');
    return isPlainObject(fields) ? fields : {};
  } catch {
    return {};
  }
}

/** A stream's record in its store. In a store that keeps none, it is always empty. */
export class StreamRecord {
  /** What was read or saved last. A change starts from it, which mostly saves a read. */
  private latest: { readonly record: HWMRecord | undefined } | undefined;

  constructor(
    private readonly store: HWMStore,
    readonly name: string,
  ) {}

  get isSupported(): boolean {
    return this.store.getRecord !== undefined && this.store.setRecord !== undefined;
  }

  /** The fields as they were last read or saved here. It asks no store. */
  get known(): RecordFields {
    return this.latest?.record ? fieldsOf(this.latest.record) : {};
  }

  async read(): Promise<RecordFields> {
    if (!this.isSupported) return {};
    this.latest = { record: await this.store.getRecord!(this.name) };
    return fieldsOf(this.latest.record);
  }

  /** Merges what `change` gives into the record, where undefined removes a key. It is called again after a lost race. */
  async update(change: (fields: RecordFields) => RecordFields): Promise<void> {
    if (!this.isSupported) return;
    for (let attempt = 0; attempt < SWAP_ATTEMPTS; attempt++) {
      const isFresh = attempt > 0 || !this.latest;
      if (isFresh) await this.read();
      const { record } = this.latest!;
      const fields = fieldsOf(record);
      const next = { token: randomUUID(), text: JSON.stringify({ ...fields, ...change(fields) }) };
      if (next.text === (record?.text ?? '{}')) {
        if (isFresh) return;
      } else if (await this.store.setRecord!(this.name, next, record?.token)) {
        this.latest = { record: next };
        return;
      }
    }
    throw new HWMConflictError(
      `The record of ${quote(this.name)} keeps changing. Stop the other jobs that use it, and try again.`,
    );
  }
}
