import { LocalFolder } from './local-folder.js';
import type { Storage } from './storage.js';

/** The storage whose `location` this is. */
export function storageAt(location: string): Storage {
  return new LocalFolder(location);
}
