import { beginScan, CopyScan, stillValid, type ScanPlace } from '../../src/changes/copy-scan.js';
import { rangesFrom, windowSize, type IdRange } from '../../src/changes/first-copy.js';
import type { ChangeRequest } from '../../src/changes/request.js';
import type { ChangeState } from '../../src/changes/state.js';
import type { WindowFacts } from '../../src/changes/window.js';
import { StreamRecord } from '../../hwm-store/stream-record.js';
import { indexFindsFew } from '../../src/reader/layout.js';
import { printable, quote } from '../../src/support/text.js';
import type { ChangeSettings } from './options.js';
import type { ChangeMark } from './stored-position.js';
import { StoredScan } from './stored-scan.js';

export interface CopySettings extends ChangeSettings {
  readonly request: ChangeRequest;
  /** `run` ends at the moment of its call, and `follow` does not end. A preview saves nothing. */
  readonly mode: 'run' | 'follow' | 'preview';
  /** Whether a reader has asked that the first copy be no collection scan. */
  needsRanges(): boolean;
  confirm(): Promise<void>;
}

/** The next window of a first copy. */
export interface CopyWindow {
  readonly content: Pick<WindowFacts, 'ranges' | 'scan' | 'isIndexed'>;
  readonly beginsCopy: boolean;
  /** What the mark is to say after it. A scan knows that only once it has been read. */
  rest(): Promise<ChangeState['copy']>;
  /** To be called once that mark is saved. */
  onSaved?(revision: number): Promise<void>;
}

const ALL_IDS: IdRange = { from: undefined, below: undefined };

const INDEXED_WINDOW: CopyWindow = {
  content: { ranges: [ALL_IDS], isIndexed: true },
  beginsCopy: true,
  rest: async () => undefined,
};

const RESTARTS = {
  moved: 'another member now serves it, or its server has restarted',
  unknown: 'its store has no record of where the scan was',
  ranges: 'it began as a scan, and this run must read ranges of _id',
};

/**
 * Cuts one first copy into windows: of a collection scan where that can be resumed, and else of ranges of `_id`. What an
 * index finds for the reader's filter is read through it, if it fits into one window.
 */
export class CopyWindows {
  private readonly stored: StoredScan;
  /** Where the next window of a scan starts. */
  private place: ScanPlace | undefined;
  private hasMoved = false;
  /** The documents in a window. Zero until the first is cut. */
  private size = 0;
  /** The next window of ranges, which is looked up while the block deals with the last. */
  private ranges: Promise<IdRange[]> | undefined;

  constructor(private readonly settings: CopySettings) {
    this.stored = new StoredScan(new StreamRecord(settings.store, settings.request.name));
  }

  /** It reads no rows, so a window of changes may still go first. `revision` is that of the stored mark. */
  async next(mark: ChangeMark, revision: number | undefined): Promise<CopyWindow> {
    const { from, done } = mark.copy!;
    const { request, maxChanges, mode, needsRanges, confirm } = this.settings;
    this.size ||= await windowSize(request.source, maxChanges);
    if (from !== undefined) return this.rangeWindow(from, done);
    const mayScan = this.stored.isSupported && !needsRanges();
    if (mayScan && this.place) return this.scanWindow(this.place, mark.identity!);

    const isIndexed = done === 0 && !needsRanges() && (await indexFindsFew(request.source, request.filter, this.size));
    const place = mayScan && !isIndexed ? await beginScan(request.source, request.filter) : undefined;
    const stored = place && !this.hasMoved && done > 0 ? await this.stored.load(mark, revision) : undefined;
    const resumed = stored && (await stillValid(request.source, stored));
    if (resumed) return this.scanWindow(resumed, mark.identity!);

    const hasMoved = this.hasMoved || stored !== undefined;
    if (mode !== 'preview') {
      // A kill just after the first window leaves no record, and little to repeat.
      if (hasMoved || done > this.size) this.warnOfRestart(hasMoved ? 'moved' : place ? 'unknown' : 'ranges');
      await confirm();
      await this.stored.clear();
    }
    if (isIndexed) return INDEXED_WINDOW;
    return place ? this.scanWindow(place, mark.identity!) : this.rangeWindow(undefined, 0);
  }

  async close(): Promise<void> {
    await this.ranges?.catch(() => {});
  }

  private scanWindow(start: ScanPlace, identity: string): CopyWindow {
    const scan = new CopyScan(this.settings.request.source, start, this.size);
    const rest = async (): Promise<ChangeState['copy']> => {
      const end = await scan.end();
      this.hasMoved = end === 'moved';
      this.place = typeof end === 'string' ? undefined : end;
      return end === 'complete' ? undefined : { from: undefined, done: (this.place ?? start).done };
    };
    const onSaved = (revision: number): Promise<void> => this.stored.save(this.place, identity, revision);
    return { content: { ranges: [ALL_IDS], scan }, beginsCopy: start.done === 0, rest, onSaved };
  }

  private async rangeWindow(from: IdRange['from'], done: number): Promise<CopyWindow> {
    const { request } = this.settings;
    const ranges = await (this.ranges ?? rangesFrom(request.source, from, this.size));
    const { below } = ranges.at(-1)!;
    this.ranges = below === undefined ? undefined : rangesFrom(request.source, below, this.size);
    this.ranges?.catch(() => {});
    const rest = below === undefined ? undefined : { from: below, done: done + this.size };
    return { content: { ranges }, beginsCopy: from === undefined, rest: async () => rest };
  }

  private warnOfRestart(cause: keyof typeof RESTARTS): void {
    const { name, source } = this.settings.request;
    source.connection.logger.warn(
      `The first copy of ${printable(source.collection)} under the mark ${quote(name)} starts again, because ${RESTARTS[cause]}. No row is lost, and those that were copied are written again.`,
      'copyRestarted',
      { mark: name, source: source.collection, cause },
    );
  }
}
