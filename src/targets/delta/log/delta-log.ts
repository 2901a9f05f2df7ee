import { Readable } from 'node:stream';
import { sideBySide } from '../../../support/side-by-side.js';
import { messageOf } from '../../../support/text.js';
import type { Storage } from '../../files/storage/storage.js';
import { damaged } from '../../lake/damage.js';
import type { Action, Commit } from './actions.js';
import { digestOf, encodeCommit, parseCommit } from './commit-file.js';
import { checkFeatures, unsupported } from './features.js';
import { checkpointName, commitName, LAST_CHECKPOINT, listLog, LOG_FOLDER, type Listing } from './listing.js';
import { isLive, namesOf, Replay, type Snapshot } from './snapshot.js';

const READS_AT_ONCE = 16;
const MAX_LOADS = 4;

export type CommitResult =
  | { readonly kind: 'committed'; readonly snapshot: Snapshot }
  | {
      readonly kind: 'conflict';
      /** The table as it is now. */
      readonly snapshot: Snapshot | undefined;
      /**
       * What others committed since the base. Undefined if the log was cleaned or replaced meanwhile: the files of
       * the commit may be gone then, and must be neither used again nor removed.
       */
      readonly commits: readonly Commit[] | undefined;
    };

/** A table's `_delta_log`. Several processes and engines may write to it at once. Its errors are ours. */
export class DeltaLog {
  /** The last snapshot seen, which saves reading the log again. */
  private known: Snapshot | undefined;

  constructor(private readonly storage: Storage) {}

  /** The table as it is now, if there is one. If nothing has changed, it is the same object, after three requests at once. */
  async refresh(): Promise<Snapshot | undefined> {
    const { known } = this;
    // After any failure the whole log is read, which names the damage if there is some.
    const snapshot = (known && (await this.advance(known).catch(() => undefined))) ?? (await this.load());
    if (snapshot && snapshot !== known) checkFeatures(this.storage, snapshot);
    return (this.known = snapshot);
  }

  /**
   * Makes the version after `base`, or the table. A `commitInfo` among the actions gets a time and an id. After an
   * error the commit may have been made, so its files must stay.
   */
  async commit(base: Snapshot | undefined, actions: readonly Action[]): Promise<CommitResult> {
    const { storage } = this;
    const version = (base?.version ?? -1) + 1;
    const bytes = encodeCommit(actions);
    const replay = new Replay(base);
    replay.apply(parseCommit(bytes));
    const snapshot = replay.finish({ version, digest: digestOf(bytes), checkpointVersion: base?.checkpointVersion });

    const isReady = base ? await this.holds(base) : (await listLog(storage)).files.length === 0;
    if (!isReady || !(await storage.create(commitName(version), bytes))) return this.conflict(base);

    // Cleaning frees the numbers before a checkpoint, and no reader sees a commit that takes one of them.
    const [{ checkpoints }, isBaseKept] = await Promise.all([listLog(storage, version), !base || this.holds(base)]);
    const lastCheckpoint = checkpoints.at(-1)?.version ?? -1;
    if (lastCheckpoint === version || (lastCheckpoint < version && isBaseKept))
      return { kind: 'committed', snapshot: (this.known = snapshot) };
    if (lastCheckpoint > version && showsAdditions(await this.refresh(), base, actions))
      return { kind: 'committed', snapshot };
    if (!(base && isBaseKept) && (await this.holds(snapshot)))
      await storage.remove([commitName(version)]).catch(storage.fail);
    return { kind: 'conflict', snapshot: await this.refresh(), commits: undefined };
  }

  /** The commits after `base` up to a version. Undefined if the log no longer has them all, or has another history. */
  async commitsSince(
    base: Pick<Snapshot, 'version' | 'digest'> | undefined,
    version: number,
  ): Promise<Commit[] | undefined> {
    const versions = range((base?.version ?? -1) + 1, version);
    const files = await this.readAll(versions.map(commitName));
    if (files.includes(undefined) || (base && !(await this.holds(base)))) return undefined;
    return versions.map((version, index) => ({
      version,
      actions: this.parsing(commitName(version), () => parseCommit(files[index]!)),
    }));
  }

  /** Whether the log has this very commit. It has not once it was cleaned, replaced, or restored to an earlier time. */
  async holds({ version, digest }: Pick<Snapshot, 'version' | 'digest'>): Promise<boolean> {
    const [bytes] = await this.readAll([commitName(version)]);
    return bytes !== undefined && digestOf(bytes) === digest;
  }

  /** Saves readers the commits up to this snapshot. It leaves out the tombstones from before a time. */
  async checkpoint(snapshot: Snapshot, tombstonesSince: number = 0): Promise<void> {
    const { storage } = this;
    const { version } = snapshot;
    const tombstones = [...new Set(snapshot.tombstones.values())].filter(
      (file) => file.deletionTimestamp! >= tombstonesSince && !isLive(snapshot, file),
    );
    const actions: Action[] = [
      { protocol: snapshot.protocol },
      { metaData: snapshot.metadata },
      ...[...snapshot.txns.values()].map((txn) => ({ txn })),
      ...[...snapshot.domains.values()].map((domainMetadata) => ({ domainMetadata })),
      ...[...snapshot.files.values()].map((file) => ({ add: { ...file, dataChange: false } })),
      ...tombstones.map((remove) => ({ remove })),
    ];
    const bytes = (await import('./checkpoint-file.js')).encodeCheckpoint(actions);
    if (!(await this.holds(snapshot))) return;
    // A reader may be in the middle of a checkpoint that is there already.
    if (!(await storage.create(checkpointName(version), bytes))) return;
    if (!(await this.pointAt(version, actions.length))) return;
    if (this.known?.digest !== snapshot.digest) return;
    const kept = [...snapshot.tombstones].filter(([, file]) => file.deletionTimestamp! >= tombstonesSince);
    this.known = { ...snapshot, tombstones: new Map(kept), checkpointVersion: version };
  }

  /**
   * Removes the log's files up to the last checkpoint whose commit was made by a time, so that the table stays
   * readable as it was then and ever since. `Infinity` keeps only the last checkpoint. Gives the number removed.
   */
  async clean(before: number): Promise<number> {
    const { storage } = this;
    const { files, commits, checkpoints } = await listLog(storage);
    const old = new Set(commits.filter(({ modifiedAt }) => modifiedAt <= before).map(({ version }) => version));
    const first = checkpoints.findLast(({ version }) => old.has(version));
    const names = files.filter(({ version }) => first && version < first.version).map(({ name }) => name);
    if (!first || names.length === 0) return 0;
    // It is about to be the only record of the table.
    const size = await this.applyCheckpoint(new Replay(), first.parts);
    if (((await this.pointedVersion()) ?? -1) < first.version)
      await this.pointAt(first.version, size, first.parts.length);
    await storage.remove(names).catch(storage.fail);
    return names.length;
  }

  /** Undefined if it takes a checkpoint to get from `known` to the present. */
  private async advance(known: Snapshot): Promise<Snapshot | undefined> {
    const [listing, isKept, pointed = -1] = await Promise.all([
      listLog(this.storage, known.version),
      this.holds(known),
      this.pointedVersion(),
    ]);
    const { checkpointVersion } = known;
    // Another's checkpoint may have dropped tombstones, which our next one must not bring back.
    if (!isKept || Math.max(pointed, listing.checkpoints.at(-1)?.version ?? -1) > (checkpointVersion ?? -1))
      return undefined;
    const version = lastVersionIn(listing);
    if (version <= known.version) return known;
    const replay = new Replay(known);
    const digest = await this.applyCommits(replay, known.version + 1, version);
    return replay.finish({ version, digest, checkpointVersion });
  }

  private async load(): Promise<Snapshot | undefined> {
    let failed: { listed: string; error: unknown } | undefined;
    for (let loads = 1; ; loads++) {
      const pointed = await this.pointedVersion();
      let listing = await listLog(this.storage, pointed);
      if (pointed !== undefined && listing.checkpoints.length === 0) listing = await listLog(this.storage);
      // Another process may clean the log while we read it. A failure counts once the log has stood still.
      const listed = listing.files.map(({ name }) => name).join();
      if (listed === failed?.listed) throw failed.error;
      try {
        if (pointed !== undefined && lastVersionIn(listing) < pointed)
          throw damaged(this.storage, commitName(pointed), 'is missing');
        return await this.replay(listing);
      } catch (error) {
        if (loads === MAX_LOADS) throw error;
        failed = { listed, error };
      }
    }
  }

  private async replay(listing: Listing): Promise<Snapshot | undefined> {
    if (listing.files.length === 0) return undefined;
    const checkpoint = listing.checkpoints.at(-1);
    const version = Math.max(0, lastVersionIn(listing));
    const replay = new Replay();
    if (checkpoint) await this.applyCheckpoint(replay, checkpoint.parts);
    const digest =
      checkpoint?.version === version
        ? digestOf((await this.readEach([commitName(version)]))[0])
        : await this.applyCommits(replay, (checkpoint?.version ?? -1) + 1, version);
    return replay.finish({ version, digest, checkpointVersion: checkpoint?.version });
  }

  /** Gives the number of its actions. */
  private async applyCheckpoint(replay: Replay, parts: readonly string[]): Promise<number> {
    if (/\.[\da-f-]{36}\./.test(parts[0])) throw unsupported(this.storage, 'v2Checkpoint');
    const { parseCheckpoint } = await import('./checkpoint-file.js');
    const parsed = (await this.readEach(parts)).map((bytes, index) =>
      parseCheckpoint(bytes).catch((cause) => this.unreadable(parts[index], cause)),
    );
    const actions = (await Promise.all(parsed)).flat();
    this.parsing(parts[0], () => replay.apply(actions));
    return actions.length;
  }

  /** Gives the digest of the last. */
  private async applyCommits(replay: Replay, first: number, last: number): Promise<string> {
    for (let from = first; ; from += READS_AT_ONCE) {
      const names = range(from, Math.min(last, from + READS_AT_ONCE - 1)).map(commitName);
      const files = await this.readEach(names);
      for (const [index, name] of names.entries()) this.parsing(name, () => replay.apply(parseCommit(files[index])));
      if (from + READS_AT_ONCE > last) return digestOf(files.at(-1)!);
    }
  }

  private async conflict(base: Snapshot | undefined): Promise<CommitResult> {
    const snapshot = await this.refresh();
    const isAhead = snapshot !== undefined && snapshot.version > (base?.version ?? -1);
    return {
      kind: 'conflict',
      snapshot,
      commits: isAhead ? await this.commitsSince(base, snapshot.version) : undefined,
    };
  }

  /** `_last_checkpoint` only shortens the listing, so one that cannot be parsed is passed over. */
  private async pointedVersion(): Promise<number | undefined> {
    const [bytes] = await this.readAll([LAST_CHECKPOINT]);
    const digits = /^\s*{[^{]*?"version"\s*:\s*(\d+)\s*[,}]/.exec(new TextDecoder().decode(bytes))?.[1];
    return digits === undefined ? undefined : Number(digits);
  }

  /** False if it points at a later checkpoint. */
  private async pointAt(version: number, size: number, parts: number = 1): Promise<boolean> {
    const { storage } = this;
    if (((await this.pointedVersion()) ?? -1) > version) return false;
    // Spark on a disk would test our file against the checksum of its own.
    await storage.remove([`${LOG_FOLDER}._last_checkpoint.crc`]).catch(storage.fail);
    const text = JSON.stringify({ version, size, parts: parts > 1 ? parts : undefined });
    await storage.write(LAST_CHECKPOINT, Readable.from([Buffer.from(text)]));
    return true;
  }

  private async readAll(names: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    const files: (Uint8Array | undefined)[] = [];
    await sideBySide([...names.keys()], READS_AT_ONCE, async (index) => {
      files[index] = await this.storage.read(names[index]).catch(this.storage.fail);
    });
    return files;
  }

  /** Throws if one is missing. */
  private async readEach(names: readonly string[]): Promise<Uint8Array[]> {
    const files = await this.readAll(names);
    if (files.includes(undefined)) throw damaged(this.storage, names[files.indexOf(undefined)], 'is missing');
    return files as Uint8Array[];
  }

  private parsing<Result>(name: string, parse: () => Result): Result {
    try {
      return parse();
    } catch (cause) {
      return this.unreadable(name, cause);
    }
  }

  private unreadable(name: string, cause: unknown): never {
    throw damaged(this.storage, name, `cannot be read (${messageOf(cause)})`, cause);
  }
}

function range(first: number, last: number): number[] {
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}

function lastVersionIn({ commits, checkpoints }: Listing): number {
  return Math.max(commits.at(-1)?.version ?? -1, checkpoints.at(-1)?.version ?? -1);
}

/** Whether the table knows of a file that only these actions can have given it. */
function showsAdditions(now: Snapshot | undefined, base: Snapshot | undefined, actions: readonly Action[]): boolean {
  const namesIn = (snapshot: Snapshot | undefined): Set<string> =>
    new Set(snapshot && [...[...snapshot.files.values()].flatMap(namesOf), ...snapshot.tombstones.keys()]);
  const earlier = namesIn(base);
  const present = namesIn(now);
  return actions.some(({ add }) => add && namesOf(add).some((name) => present.has(name) && !earlier.has(name)));
}
