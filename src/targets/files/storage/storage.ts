/** A small file of tidemark's own, which query tools skip. Its name and its state hold no dot. */
export interface Marker {
  readonly name: string;
  readonly state: string;
}

/** An unfinished write that has not changed for this long is that of a killed process. */
export const ABANDONED_AFTER_MS = 24 * 3_600_000;
export const METADATA_FOLDER = '_tidemark';
/** Only a table has one: the ids of its data files. */
export const INDEX_FOLDER: string = `${METADATA_FOLDER}/index/`;

/** The first or the last bytes of a file, or those from an offset. There are fewer if the file is shorter. */
export interface FilePart {
  readonly from: 'start' | 'end' | number;
  readonly length: number;
}

export interface FileEntry {
  readonly name: string;
  readonly size: number;
  /** In milliseconds since 1970, by the store's clock. S3 gives whole seconds. */
  readonly modifiedAt: number;
}

/**
 * A folder, wherever it is kept. Names are relative to it, with `/` after each subfolder. Nothing here needs a rename,
 * which an object store lacks. A change survives a power cut once its call has returned.
 */
export interface Storage {
  /** The folder's absolute path or URL. */
  readonly location: string;
  locationOf(name: string): string;
  /** Throws if this user may not write there, and changes nothing. */
  check(): Promise<{ readonly exists: boolean }>;
  /** Comes before a write. Makes the folder, and discards writes that were abandoned long ago. */
  prepare(): Promise<void>;

  /** The same folder, with its markers and temporary files in `METADATA_FOLDER`, so that finding them lists no data. */
  withMetadataFolder(): Storage;

  /** The whole files whose names start so, outside subfolders. */
  list(prefix: string): Promise<string[]>;
  /**
   * The whole files at any depth, in any order, other than those that tools skip for a `_` or a dot at the start of their
   * name or a subfolder's. None if the folder is missing. Files may be removed meanwhile.
   */
  walk(): AsyncIterable<string>;
  /**
   * Every file at any depth under `folder`, which is empty or ends in `/`, in any order, also those that tools skip. With
   * `after`, only those whose names sort after it. None if the folder is missing. Files may be removed meanwhile.
   */
  entries(folder: string, after?: string): AsyncIterable<FileEntry>;
  /** The whole file, or a part. Undefined if the file is gone. */
  read(name: string, part?: FilePart): Promise<Uint8Array | undefined>;
  /**
   * Makes a file whole or not at all, and none of no chunks. A chunk is valid until the next is asked for. An error of
   * `chunks` passes as it is, and any other goes through `fail`. It makes the subfolders. Several may run at once.
   */
  write(name: string, chunks: AsyncIterable<Uint8Array>): Promise<void>;
  /**
   * Like `write`, but gives false if the name is taken, so of two rivals only one succeeds. Their bytes must differ.
   * After an error, the file may exist or not.
   */
  create(name: string, bytes: Uint8Array): Promise<boolean>;
  /** Passes over files that are gone, and removes the subfolders that it empties. */
  remove(names: readonly string[]): Promise<void>;
  /** Discards the unfinished writes of files at any depth whose base names start so, whichever process began them. */
  discardUnfinished(prefix: string): Promise<void>;

  markers(): Promise<Marker[]>;
  placeMarker(marker: Marker): Promise<void>;
  /** Gives a marker another state. False if it is gone or has left its state, so of two rivals only one succeeds. */
  claimMarker(marker: Marker, state: string): Promise<boolean>;
  /** Passes over a marker that is gone. */
  removeMarker(marker: Marker): Promise<void>;

  /** Throws an error of these calls as one of ours. For `.catch(storage.fail)`. */
  readonly fail: (cause: unknown) => never;
}
