import { WriteDriver } from '../driver/write-driver.js';
import { FolderDestination, type FileWriteResult } from './folder-destination.js';

export type { FileWriteResult };

/** A folder behind the write driver. */
export class FolderTarget extends WriteDriver<FileWriteResult> {
  constructor(...parts: ConstructorParameters<typeof FolderDestination>) {
    super(new FolderDestination(...parts));
  }
}
