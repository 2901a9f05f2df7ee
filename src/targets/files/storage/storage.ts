/** A note in a folder, which other tools skip. Its name and its state hold no dot. */
export interface Marker {
  readonly name: string;
  readonly state: string;
}

/**
 * A folder, wherever it is kept. Names are relative to it. Nothing here needs a rename, which an object store lacks.
 * A change survives a power cut once its call has returned.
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
   * `list` grows with their number.
   */
  withNotesApart(): Storage;

  /**
   * Whether there is a file at any depth, other than those that tools skip for a `_` or a dot. It stops at the first.
   * `counts` gets a file's name without its folders, and may rule it out.
   */
  hasData(counts?: (name: string) => boolean): Promise<boolean>;
  /** The whole files whose names start so. */
  list(prefix: string): Promise<string[]>;
  /**
   * Makes a file whole or not at all, and none of no chunks. A chunk is valid until the next is asked for. An error of
   * `chunks` passes as it is, and any other goes through `failure`.
   */
  write(name: string, chunks: AsyncIterable<Uint8Array>): Promise<void>;
  /** Passes over files that are gone. */
  remove(names: readonly string[]): Promise<void>;
  /** Discards the unfinished writes of files whose names start so, whichever process began them. */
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
