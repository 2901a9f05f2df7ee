import type { StreamRecord } from '../../hwm-store/stream-record.js';
import { isScanPlace, type ScanPlace } from '../../src/changes/copy-scan.js';
import type { ChangeMark } from './stored-position.js';

/**
 * The place of a first copy's scan, in the stream's record. Meanwhile the mark says that every range has yet to be read,
 * so whoever does not know the record copies all that is lacking.
 */
export class StoredScan {
  constructor(private readonly record: StreamRecord) {}

  get isSupported(): boolean {
    return this.record.isSupported;
  }

  /** Undefined unless the mark has passed it. One that is ahead is of an earlier copy, or from before a restore. */
  async load({ identity, copy }: ChangeMark, revision: number = -1): Promise<ScanPlace | undefined> {
    const { scan } = await this.record.read();
    if (!scan || !isScanPlace(scan.place) || scan.identity !== identity) return undefined;
    return scan.revision <= revision && scan.place.done <= copy!.done ? scan.place : undefined;
  }

  /** To be called before a new scan saves its mark, which would in time catch up with an old place. */
  clear(): Promise<void> {
    return this.record.update(() => ({ scan: undefined }));
  }

  /** To be called after the mark is saved. If this fails, the earlier place stays, and is no less true. */
  async save(place: ScanPlace | undefined, identity: string, revision: number): Promise<void> {
    const next = place && { revision, identity, place };
    await this.record.update(({ scan }) => (scan && scan.revision > revision ? {} : { scan: next })).catch(() => {});
  }
}
