import type { Document } from 'mongodb';
import { checkFrame, type DataFrame } from '../batch/data-frame.js';
import type { MarkOptions } from '../hwm/options.js';
import type { FieldRequest } from '../hwm/request.js';
import { describeCollection } from '../mongodb/catalog.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { hintForIds } from '../reader/change-mark.js';
import { sourceFor, type ReadOptionRules } from '../reader/options.js';
import type { Reading } from '../reader/reading.js';
import type { Scan } from '../reader/scan-types.js';
import { frameOf } from '../reader/scan.js';
import { anySignal } from '../support/abort.js';
import { ConnectionError } from '../support/errors.js';
import type { Fields } from '../support/objects.js';
import { printable } from '../support/text.js';

export type Transform = (frame: DataFrame) => DataFrame | Promise<DataFrame>;

export interface Read extends Pick<Scan, 'onBatch' | 'onDropped'> {
  /** Matches a few ids. */
  readonly ids?: Fields;
  readonly filter?: Fields;
}

const DELIVERS_STRAYS: readonly MarkOptions['onStray'][] = ['firstRun', 'always'];

/** The source of a copy: the rows of its reader, without any window, and as they are now. */
export class Original {
  readonly source: Source;
  /** Known after `open`. */
  collation: Document | undefined;
  private identity: string | undefined;
  private readonly options: ReadOptionRules;

  constructor(
    readonly reading: Reading,
    private readonly transform: Transform | undefined,
    signal: AbortSignal | undefined,
    onProgress: ReadOptionRules['onProgress'],
  ) {
    const { connection, collection, options } = reading;
    // The reader's callbacks belong to the copy: its onMalformed may write.
    this.options = { ...options, signal: anySignal(signal, options.signal), onProgress, onMalformed: undefined };
    this.source = sourceFor(connection, collection, this.options, true);
  }

  get exists(): boolean {
    return this.identity !== undefined;
  }

  async open(): Promise<void> {
    const { source } = this;
    await source.synchronize();
    this.identity = source.identity;
    this.collation = (await describeCollection(source.connection, source.collection))?.options?.collation;
  }

  /** Later reads see every write up to now. */
  async catchUp(): Promise<void> {
    const { source } = this;
    const { seen } = source;
    await source.synchronize();
    // The answer may have come from a router that knows less than the last.
    if (seen && source.seen?.operationTime.lessThan(seen.operationTime)) source.seen = seen;
    if (source.identity === this.identity) return;
    const message = `${printable(source.collection)} was ${this.exists ? 'dropped, renamed or replaced' : 'created'} while it was being compared. Verify again.`;
    throw new ConnectionError(message, { reason: 'sourceReplaced', facts: { collection: source.collection } });
  }

  async frame({ ids, filter, ...listeners }: Read = {}): Promise<DataFrame> {
    await this.catchUp();
    const { schema, query: own } = this.reading;
    const hint = this.hint() ?? (ids && this.identity?.startsWith('collection') ? hintForIds(own) : undefined);
    const query = { ...own, filter: allOf(own.filter, ids, filter), hint };
    const isPartition = ids !== undefined;
    const isLookUp = isPartition && hint !== undefined && !this.hint();
    const scan = { source: this.source, query, window: {}, straysLeftOut: 0, isPartition, isLookUp, ...listeners };
    const frame = frameOf(scan, schema, this.options, own);
    if (!this.transform) return frame;
    const transformed = await this.transform(frame);
    checkFrame(transformed, 'verify(), from its transform,');
    return transformed;
  }

  /** A sparse index hides rows, so the hint holds only where it does for the copy. */
  private hint(): Query['hint'] {
    const { mark, query } = this.reading;
    const isIgnored =
      mark && (mark.kind === 'changes' || DELIVERS_STRAYS.includes((mark as FieldRequest).options.onStray));
    return isIgnored ? undefined : query.hint;
  }
}
