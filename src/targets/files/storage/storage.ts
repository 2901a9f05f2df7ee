/** A note in a folder, which other tools skip. Its name and its state hold no dot. */
export interface Marker {
  readonly name: string;
  readonly state: string;
}

/** The first or the last bytes of a file, or all of it if it is shorter. */
export interface FilePart {
  readonly from: 'start' | 'end';
  readonly length: number;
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

  /**
   * The same folder, with markers and drafts of its own that can be found without listing the files. No call on it but
   * `list` and `walk` grows with their number.
   */
  withNotesApart(): Storage;

  /**
   * Whether there is a file at any depth, other than those that tools skip for a `_` or a dot. It stops at the first.
   * `counts` gets a file's name without its folders, and may rule it out.
   */
  hasData(counts?: (name: string) => boolean): Promise<boolean>;
  /** The whole files whose names start so, outside subfolders. */
  list(prefix: string): Promise<string[]>;
  /**
   * The whole files at any depth, in any order, other than those that tools skip for a `_` or a dot at the start of their
   * name or a subfolder's. None if the folder is missing. Files may be removed meanwhile.
   */
  walk(): AsyncIterable<string>;
  /** Undefined if the file is gone. */
  read(name: string, part: FilePart): Promise<Uint8Array | undefined>;
  /**
   * Makes a file whole or not at all, and none of no chunks. A chunk is valid until the next is asked for. An error of
   * `chunks` passes as it is, and any other goes through `failure`. It makes the subfolders. Several may run at once.
   */
  write(name: string, chunks: AsyncIterable<Uint8Array>): Promise<void>;
  /** Passes over files that are gone, and removes the subfolders that it empties. */
  remove(names: readonly string[]): Promise<void>;
  /** Discards the unfinished writes of files at any depth whose own names start so, whichever process began them. */
  discardDrafts(prefix: string): Promise<void>;

  markers(): Promise<Marker[]>;
  placeMarker(marker: Marker): Promise<void>;
  /** Gives a marker another state. False if it is gone or has left its state, so of two rivals only one succeeds. */
  claimMarker(marker: Marker, state: string): Promise<boolean>;
  /** Passes over a marker that is gone. */
  removeMarker(marker: Marker): Promise<void>;

  /** What the user is told of an error of these calls. */
  failure(cause: unknown): Error;
}
