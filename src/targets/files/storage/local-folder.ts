import { randomUUID } from 'node:crypto';
import {
  access,
  constants,
  link,
  lstat,
  mkdir,
  open,
  opendir,
  readdir,
  realpath,
  rename,
  rm,
  rmdir,
  stat,
  writeFile,
  type FileHandle,
} from 'node:fs/promises';
import { basename, dirname, join, sep } from 'node:path';
import { isDiskFull, isPassingDiskFault } from '../../../support/disk-faults.js';
import { TidemarkError, WriteError } from '../../../support/errors.js';
import { hasCode, syncFolder } from '../../../support/files.js';
import { messageOf, printable, quote } from '../../../support/text.js';
import { classified } from '../../../support/transient.js';
import { andRunAgain, type Audience } from '../../../support/wording.js';
import {
  ABANDONED_AFTER_MS,
  METADATA_FOLDER,
  type FileEntry,
  type FilePart,
  type Marker,
  type Storage,
} from './storage.js';

/** A marker is an empty file, `_<name>.<state>`. */
const MARKER = /^_([^.]+)\.([^.]+)$/;
const TEMPORARY = /^_(part-.*|.*\.[\da-f]{12})\.tmp$/;

const WHOLE: FilePart = { from: 'start', length: Infinity };

/** Gives a finished temporary file its name. */
type Place = (temporary: string, path: string) => Promise<void>;

const fileOf = ({ name, state }: Marker): string => `_${name}.${state}`;

function reasonOf(fault: unknown): string | undefined {
  if (isDiskFull(fault)) return 'diskFull';
  return hasCode(fault, 'EACCES', 'EPERM', 'EROFS') ? 'privilegeMissing' : undefined;
}

function remedyFor(fault: unknown): string {
  if (isDiskFull(fault)) return 'Make room on the disk, or raise the quota';
  if ((fault as NodeJS.ErrnoException | undefined)?.syscall === 'link')
    return 'Check that the disk supports hard links';
  if (isPassingDiskFault(fault)) return "Check the mount, and this process's limits on memory and open files";
  return 'Check that the disk has room and that the path is a folder that this user may write to';
}

function noneIfMissing(error: unknown): never[] {
  if (hasCode(error, 'ENOENT')) return [];
  throw error;
}

async function* filesIn(root: string, under: string): AsyncGenerator<string> {
  for await (const entry of await opendir(join(root, under)).catch(noneIfMissing)) {
    if (/^[_.]/.test(entry.name)) continue;
    if (entry.isDirectory()) yield* filesIn(root, `${under}${entry.name}/`);
    else yield under + entry.name;
  }
}

/** The subfolders that a name passes through, the deepest first. */
function foldersOf(name: string): string[] {
  const folder = dirname(name);
  return folder === '.' ? [] : [folder, ...foldersOf(folder)];
}

async function removeFrom(root: string, names: readonly string[]): Promise<void> {
  for (const name of names) await rm(join(root, name), { force: true });
  // A subfolder's name is longer than its parent's. One that still holds something refuses to go.
  for (const folder of [...new Set(names.flatMap(foldersOf))].sort((a, b) => b.length - a.length))
    await rmdir(join(root, folder)).catch(() => syncFolder(join(root, folder)).catch(noneIfMissing));
  if (names.length > 0) await syncFolder(root);
}

/** A folder on this machine, where a rename makes a file appear whole and decides who has claimed a marker. */
export class LocalFolder implements Storage {
  constructor(
    readonly location: string,
    /** Where markers and temporary files lie. */
    private readonly metadata: string = location,
  ) {}

  withMetadataFolder(): Storage {
    return new LocalFolder(this.location, join(this.location, METADATA_FOLDER));
  }

  locationOf(name: string): string {
    return join(this.location, name);
  }

  async check(): Promise<{ exists: boolean }> {
    const isMissing = (path: string): Promise<boolean> =>
      stat(path).then(
        () => false,
        (error) => hasCode(error, 'ENOENT'),
      );
    let nearest = this.location;
    while (await isMissing(nearest)) nearest = dirname(nearest);
    await access(join(nearest, '/'), constants.W_OK | constants.X_OK);
    return { exists: nearest === this.location };
  }

  async prepare(): Promise<void> {
    for (const folder of new Set([this.location, this.metadata]))
      if (await mkdir(folder, { recursive: true })) await syncFolder(dirname(folder));
    // No marker covers the temporary files of a killed run that had no mark, so they go by age.
    for (const path of (await readdir(this.metadata))
      .filter((name) => TEMPORARY.test(name))
      .map(this.metadataPath, this)) {
      const changed = (await stat(path).catch(() => undefined))?.mtimeMs ?? Infinity;
      if (Date.now() - changed > ABANDONED_AFTER_MS) await rm(path, { force: true });
    }
  }

  async list(prefix: string): Promise<string[]> {
    return (await readdir(this.location)).filter((name) => name.startsWith(prefix) && !name.startsWith('_'));
  }

  walk(): AsyncIterable<string> {
    return filesIn(this.location, '');
  }

  async *entries(folder: string, after: string = ''): AsyncGenerator<FileEntry> {
    for (const file of await readdir(this.locationOf(folder)).catch(noneIfMissing)) {
      const name = folder + file;
      if (`${name}/` <= after && !after.startsWith(`${name}/`)) continue;
      const found = await lstat(this.locationOf(name)).catch((error) => void noneIfMissing(error));
      if (found?.isDirectory()) yield* this.entries(`${name}/`, after);
      else if (found && name > after) yield { name, size: found.size, modifiedAt: Math.floor(found.mtimeMs) };
    }
  }

  async read(name: string, { from, length }: FilePart = WHOLE): Promise<Uint8Array | undefined> {
    const file = await open(this.locationOf(name)).catch((error) => void noneIfMissing(error));
    if (!file) return undefined;
    try {
      const { size } = await file.stat();
      const start = from === 'start' ? 0 : from === 'end' ? Math.max(0, size - length) : Math.min(from, size);
      const bytes = Buffer.alloc(Math.min(length, size - start));
      const { bytesRead } = await file.read(bytes, 0, bytes.length, start);
      return bytes.subarray(0, bytesRead);
    } finally {
      await file.close();
    }
  }

  write(name: string, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    return this.writeBy(rename, name, chunks);
  }

  async create(name: string, bytes: Uint8Array): Promise<boolean> {
    let isCreated = true;
    // Unlike a rename, a link never replaces a file.
    const place: Place = (temporary, path) =>
      link(temporary, path).catch(async (error) => {
        if (!hasCode(error, 'EEXIST')) throw error;
        // NFS repeats a call whose answer was lost.
        isCreated = (await stat(temporary)).nlink > 1;
      });
    await this.writeBy(place, name, [bytes]);
    return isCreated;
  }

  remove(names: readonly string[]): Promise<void> {
    return removeFrom(this.location, names);
  }

  async discardUnfinished(prefix: string): Promise<void> {
    const names = (await readdir(this.metadata)).filter((name) => name.startsWith(`_${prefix}`));
    await removeFrom(this.metadata, names);
  }

  async markers(): Promise<Marker[]> {
    return (await readdir(this.metadata).catch(noneIfMissing)).flatMap((file) => {
      const [, name, state] = MARKER.exec(file) ?? [];
      return name ? [{ name, state }] : [];
    });
  }

  async placeMarker(marker: Marker): Promise<void> {
    await writeFile(this.metadataPath(fileOf(marker)), '');
    await syncFolder(this.metadata);
  }

  async claimMarker(marker: Marker, state: string): Promise<boolean> {
    try {
      await rename(this.metadataPath(fileOf(marker)), this.metadataPath(fileOf({ ...marker, state })));
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return false;
      throw error;
    }
    await syncFolder(this.metadata);
    return true;
  }

  removeMarker(marker: Marker): Promise<void> {
    return removeFrom(this.metadata, [fileOf(marker)]);
  }

  readonly fail = (cause: unknown): never => {
    if (cause instanceof TidemarkError) throw cause;
    const { location: target } = this;
    const message = (audience: Audience): string =>
      `Cannot write to ${printable(target)}: ${messageOf(cause)}. ${remedyFor(cause)}${andRunAgain(audience)}.`;
    const error = new WriteError(message, { reason: reasonOf(cause), target, written: 0, cause });
    throw isPassingDiskFault(cause) ? classified(error, 'transient') : error;
  };

  private metadataPath(name: string): string {
    return join(this.metadata, name);
  }

  private async writeBy(place: Place, name: string, chunks: AsyncIterable<Uint8Array> | Uint8Array[]): Promise<void> {
    const temporary = this.metadataPath(`_${basename(name)}.${randomUUID().slice(-12)}.tmp`);
    let file: FileHandle | undefined;
    try {
      for await (const chunk of chunks) {
        file ??= await open(temporary, 'ax').catch(this.fail);
        await file.appendFile(chunk).catch(this.fail);
      }
      if (file) await this.publish(place, file, temporary, name).catch(this.fail);
    } finally {
      // The failure that led here is the one to report.
      await file?.close().catch(() => {});
      await rm(temporary, { force: true }).catch(() => {});
    }
  }

  private async publish(place: Place, file: FileHandle, temporary: string, name: string): Promise<void> {
    await file.sync();
    await file.close();
    await this.move(place, temporary, name);
    for (const folder of [...foldersOf(name), '']) await syncFolder(this.locationOf(folder));
  }

  /** Where names ignore letter case, as on macOS and Windows, rows would be read back with another partition's value. */
  private async makeSubfolder(folder: string): Promise<void> {
    await mkdir(this.locationOf(folder), { recursive: true });
    const found = (await realpath(this.locationOf(folder))).split(sep).slice(-folder.split('/').length).join('/');
    if (found === folder || found.toLowerCase() !== folder.toLowerCase()) return;
    throw new WriteError(
      ({ isJob }) =>
        `${printable(this.location)}: this disk takes the folders ${quote(folder)} and ${quote(found)} for one. Give the values one letter case with ${isJob ? 'a pipeline' : 'map()'}, or write to a disk that tells them apart.`,
      { reason: 'unfitPartitionValue', target: this.location, written: 0 },
    );
  }

  private async move(place: Place, temporary: string, name: string, tries: number = 3): Promise<void> {
    const path = this.locationOf(name);
    try {
      if (name.includes('/')) await this.makeSubfolder(dirname(name));
      await place(temporary, path);
    } catch (error) {
      // Another run's cleanup may have removed the subfolder while it was still empty.
      if (!hasCode(error, 'ENOENT') || tries === 1) throw error;
      await this.move(place, temporary, name, tries - 1);
    }
  }
}
