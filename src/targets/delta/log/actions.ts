// The lines of a commit, with the names that the Delta protocol gives them. Times are in milliseconds since 1970.

export interface Protocol {
  readonly minReaderVersion: number;
  readonly minWriterVersion: number;
  readonly readerFeatures?: readonly string[];
  readonly writerFeatures?: readonly string[];
}

export interface Metadata {
  readonly id: string;
  readonly name?: string;
  readonly description?: string;
  readonly format: { readonly provider: string; readonly options: Readonly<Record<string, string>> };
  readonly schemaString: string;
  readonly partitionColumns: readonly string[];
  readonly createdTime?: number;
  readonly configuration: Readonly<Record<string, string>>;
}

/** Where to find the rows of a data file that are no longer in the table. */
export interface VectorDescriptor {
  /** In a file of the table's folder, inline, or at an absolute path. */
  readonly storageType: 'u' | 'i' | 'p';
  readonly pathOrInlineDv: string;
  readonly offset?: number;
  readonly sizeInBytes: number;
  readonly cardinality: number;
}

export type PartitionValues = Readonly<Record<string, string | null>>;

export interface AddFile {
  /** A URI: see `pathOf` and `nameOf`. */
  readonly path: string;
  readonly partitionValues: PartitionValues;
  readonly size: number;
  readonly modificationTime: number;
  readonly dataChange: boolean;
  /** JSON. Its `numRecords` counts deleted rows too, and a file with a vector must have it. */
  readonly stats?: string;
  readonly tags?: Readonly<Record<string, string | null>>;
  readonly deletionVector?: VectorDescriptor;
}

export interface RemoveFile {
  readonly path: string;
  readonly deletionTimestamp?: number;
  readonly dataChange: boolean;
  readonly extendedFileMetadata?: boolean;
  readonly partitionValues?: PartitionValues;
  readonly size?: number;
  readonly deletionVector?: VectorDescriptor;
}

/** How far an application has come. The last one of each `appId` is kept. */
export interface Txn {
  readonly appId: string;
  readonly version: number;
  readonly lastUpdated?: number;
}

export interface DomainMetadata {
  readonly domain: string;
  readonly configuration: string;
  readonly removed: boolean;
}

/** Free-form, and not kept in checkpoints. */
export interface CommitInfo {
  readonly timestamp?: number;
  readonly operation?: string;
  readonly [key: string]: unknown;
}

/** Has one of these. */
export interface Action {
  readonly commitInfo?: CommitInfo;
  readonly protocol?: Protocol;
  readonly metaData?: Metadata;
  readonly txn?: Txn;
  readonly domainMetadata?: DomainMetadata;
  readonly add?: AddFile;
  readonly remove?: RemoveFile;
}

export interface Commit {
  readonly version: number;
  readonly actions: readonly Action[];
}

/** The `path` of the file that has this name in the storage. */
export function pathOf(name: string): string {
  return encodeURIComponent(name).replaceAll('%2F', '/').replaceAll('%3D', '=');
}

/** The name in the storage of the file that has this `path`. */
export function nameOf(path: string): string {
  return decodeURIComponent(path);
}

/** It repeats the file's vector, without which readers would keep the file. */
export function removalOf(file: AddFile, dataChange: boolean, deletionTimestamp: number = Date.now()): RemoveFile {
  const { path, partitionValues, size, deletionVector } = file;
  return { path, deletionTimestamp, dataChange, extendedFileMetadata: true, partitionValues, size, deletionVector };
}

/** The same file with another vector. Its `remove` goes into the same commit. */
export function withVector(file: AddFile, deletionVector: VectorDescriptor, numRecords: number): AddFile {
  const known = file.stats && JSON.parse(file.stats).numRecords >= 0 ? file.stats : `{"numRecords":${numRecords}}`;
  return { ...file, dataChange: true, stats: withWideBounds(known), deletionVector };
}

/** Says that the bounds may be those of deleted rows. It edits the text, since parsing would round long numbers. */
function withWideBounds(stats: string): string {
  if (!('tightBounds' in JSON.parse(stats))) return stats.replace(/}\s*$/, ',"tightBounds":false}');
  let depth = 0;
  return stats.replace(/"tightBounds"\s*:\s*(?:true|null)|"(?:[^"\\]|\\.)*"|[{}]/g, (token) => {
    if (token === '{') depth++;
    if (token === '}') depth--;
    return depth === 1 && /^"tightBounds"\s*:/.test(token) ? '"tightBounds":false' : token;
  });
}
