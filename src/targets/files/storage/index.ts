import { ConfigError } from '../../../support/errors.js';
import { absolutePath, schemeOf } from '../../../support/files.js';
import { quote } from '../../../support/text.js';
import { LocalFolder } from './local-folder.js';
import { isOnS3, parseAddress } from './s3-address.js';
import { S3Folder } from './s3-folder.js';
import { checkSettings } from './s3-settings.js';
import type { Storage } from './storage.js';

/** The folders on S3 of this process's writers, by location. */
const opened = new Map<string, WeakRef<Storage>>();
const closed = new FinalizationRegistry<string>((location) => opened.get(location)?.deref() ?? opened.delete(location));

const NO_CLIENT = { send: () => Promise.reject(new Error('this process has no writer for it')) };

/** Refuses the URLs that a writer cannot reach, which the file system would take for folders. */
export function isRemote(path: string): boolean {
  const scheme = schemeOf(path);
  if (scheme === undefined || isOnS3(path)) return scheme !== undefined;
  throw new ConfigError(
    `${quote(path)} is a URL, and ${scheme}:// is not supported as a path. Give s3://bucket/prefix, or a path on this machine, which starts with ./ if that is its name.`,
  );
}

/** The storage at a path that the user gave. `s3` is the AWS SDK's client, or its settings. */
export function openStorage(path: string, s3: object | undefined): Storage {
  if (!isRemote(path)) {
    if (!s3) return new LocalFolder(absolutePath(path));
    throw new ConfigError(
      's3 is given for a folder on this machine. Write the path as s3://bucket/prefix, or remove s3.',
      { facts: { option: 's3' } },
    );
  }
  const address = parseAddress(path);
  if (s3) checkSettings(s3);
  const storage = S3Folder.at(address, s3);
  opened.set(storage.location, new WeakRef(storage));
  closed.register(storage, storage.location);
  return storage;
}

/**
 * The storage whose `location` another process has named. A URL does not say which store it is on, so S3 is reached only
 * through a writer that this process has for the same URL. Without one, every call fails and nothing is sent.
 */
export function storageAt(location: string): Storage {
  if (!isOnS3(location)) return new LocalFolder(location);
  return opened.get(location)?.deref() ?? S3Folder.at(parseAddress(location), NO_CLIENT);
}
