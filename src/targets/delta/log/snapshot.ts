import {
  nameOf,
  type Action,
  type AddFile,
  type DomainMetadata,
  type Metadata,
  type Protocol,
  type RemoveFile,
  type Txn,
  type VectorDescriptor,
} from './actions.js';
import { vectorFileOf } from './vectors.js';

/** The table at one version. It never changes. */
export interface Snapshot {
  readonly version: number;
  /** A digest of this version's commit, which tells it from the same version of another history. */
  readonly digest: string;
  readonly protocol: Protocol;
  readonly metadata: Metadata;
  /** The live files, by their names in the storage. */
  readonly files: ReadonlyMap<string, AddFile>;
  /**
   * The last `remove` that named each data file or file of vectors, by its name in the storage. A live file may still
   * use it. Earlier ones protect no file from cleaning, and a busy table would have millions.
   */
  readonly tombstones: ReadonlyMap<string, RemoveFile>;
  /** By `appId`. */
  readonly txns: ReadonlyMap<string, Txn>;
  readonly domains: ReadonlyMap<string, DomainMetadata>;
  /** The version of the last checkpoint, if there is one. */
  readonly checkpointVersion: number | undefined;
}

/** The names in the storage of the data file and of its vector's file. */
export function namesOf({ path, deletionVector }: AddFile | RemoveFile): string[] {
  const vectorFile = vectorFileOf(deletionVector);
  return vectorFile === undefined ? [nameOf(path)] : [nameOf(path), vectorFile];
}

function idOf(vector: VectorDescriptor | undefined): string | undefined {
  return vector && `${vector.storageType}${vector.pathOrInlineDv}@${vector.offset}`;
}

/** Whether the table has this data file with this very vector. */
export function isLive({ files }: Pick<Snapshot, 'files'>, file: AddFile | RemoveFile): boolean {
  const live = files.get(nameOf(file.path));
  return live !== undefined && idOf(live.deletionVector) === idOf(file.deletionVector);
}

/** Applies commits to a snapshot, or to nothing. */
export class Replay {
  private protocol: Protocol | undefined;
  private metadata: Metadata | undefined;
  readonly files: Map<string, AddFile>;
  private readonly tombstones: Map<string, RemoveFile>;
  private readonly txns: Map<string, Txn>;
  private readonly domains: Map<string, DomainMetadata>;

  constructor(base?: Snapshot) {
    this.protocol = base?.protocol;
    this.metadata = base?.metadata;
    this.files = new Map(base?.files);
    this.tombstones = new Map(base?.tombstones);
    this.txns = new Map(base?.txns);
    this.domains = new Map(base?.domains);
  }

  /** Takes one commit or checkpoint, whose actions have no order. Throws if they make no valid table. */
  apply(actions: readonly Action[]): void {
    for (const { remove } of actions) if (remove) this.remove(remove);
    for (const { add, protocol, metaData, txn, domainMetadata } of actions) {
      if (add) this.add(add);
      if (protocol) this.protocol = protocol;
      if (metaData) this.metadata = metaData;
      if (txn) this.txns.set(txn.appId, txn);
      if (domainMetadata?.removed) this.domains.delete(domainMetadata.domain);
      else if (domainMetadata) this.domains.set(domainMetadata.domain, domainMetadata);
    }
    if (!this.protocol || !this.metadata) throw new RangeError('the table has no protocol or no metadata');
  }

  finish(position: Pick<Snapshot, 'version' | 'digest' | 'checkpointVersion'>): Snapshot {
    const { files, tombstones, txns, domains } = this;
    return { ...position, protocol: this.protocol!, metadata: this.metadata!, files, tombstones, txns, domains };
  }

  private add(file: AddFile): void {
    const name = nameOf(file.path);
    if (this.files.has(name) && !isLive(this, file)) throw new RangeError(`it adds ${name} a second time`);
    this.files.set(name, file);
  }

  private remove(file: RemoveFile): void {
    if (isLive(this, file)) this.files.delete(nameOf(file.path));
    const { path, deletionTimestamp = 0, deletionVector } = file;
    const tombstone = { path, deletionTimestamp, dataChange: false, deletionVector };
    for (const name of namesOf(file))
      if (deletionTimestamp >= (this.tombstones.get(name)?.deletionTimestamp ?? 0))
        this.tombstones.set(name, tombstone);
  }
}
