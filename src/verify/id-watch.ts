import type { DataFrame } from '../batch/data-frame.js';
import type { RecordBatch } from '../batch/record-batch.js';
import type { RawDocuments } from '../bson/documents.js';
import { Tag } from '../bson/tags.js';
import { filterForIds, type IdKey } from '../bson/ids.js';
import type { Source } from '../mongodb/source.js';
import { keepsId, stageName } from '../mongodb/stages.js';
import type { Reading } from '../reader/reading.js';
import { ConfigError } from '../support/errors.js';
import type { Fields } from '../support/objects.js';
import { printable } from '../support/text.js';
import type { Difference } from '../targets/comparison.js';
import { otherOrigins } from '../targets/driver/reread.js';
import type { IdForm, RowIds } from './row-ids.js';

/** `filterFor` finds the document that a value of these types was read from. */
const LOSSLESS = ['objectId', 'uuid', 'binary', 'any', 'byte', 'short', 'integer', 'long', 'double', 'day', 'string'];

function isSubsequence(part: readonly IdForm[], whole: readonly IdForm[]): boolean {
  let next = 0;
  for (const form of whole) if (next < part.length && form === part[next]) next++;
  return next === part.length;
}

/** Learns, while the whole source is read, how the ids of its rows relate to those of its documents. */
export class IdWatch {
  /** Whether `transform` leaves each row the id that the reader gave it. */
  areKept = true;
  /** Whether the reader's id is the `_id` of the document. */
  private areStored: boolean;
  /** Whether the schema may convert an id, or lets it be absent. */
  private readonly needsCheck: boolean;
  private latest: RecordBatch | undefined;

  constructor(
    private readonly ids: RowIds,
    private readonly reading: Reading,
    private readonly source: Source,
  ) {
    const { schema, query } = reading;
    const type = ids.columnsIn(schema)?.[0]?.type;
    const keepsIds = (query.stages ?? []).every((stage) => keepsId(stage) || stageName(stage) === '$sort');
    this.areStored = type !== undefined && String(ids.fields) === '_id' && keepsIds;
    const isLossless = type && LOSSLESS.includes(type.shape.kind) && !type.coerces && !type.isOptional;
    this.needsCheck = !isLossless || !!schema.models.transform;
  }

  /** Whether rows can be read by their ids, without reading all. */
  get allowsLookup(): boolean {
    return this.areKept && this.areStored;
  }

  noteRead(batch: RecordBatch, documents: RawDocuments): void {
    this.latest = batch;
    if (!this.areStored || !this.needsCheck) return;
    const forms = this.ids.ofBatch(batch);
    this.areStored = !forms.includes(undefined) && isSubsequence(forms, this.ids.asStored(documents));
  }

  /** The frame that `transform` has made, with a watch on its ids. */
  watch(frame: DataFrame): DataFrame {
    const { ids } = this;
    const steps = frame.provenance?.source === this.source ? frame.provenance.steps : undefined;
    if (!steps || !ids.columnsIn(frame.schema) || !ids.columnsIn(this.reading.schema)) this.noteChanged();
    if (!steps?.some((step) => step === 'map' || step === 'cast')) return frame;
    return frame.watched((batch) => {
      // A frame reads nothing ahead, so each of its batches is made of the reader's latest.
      if (this.areKept && !isSubsequence(ids.ofBatch(batch), ids.ofBatch(this.latest!))) this.noteChanged();
    });
  }

  /** Matches the documents of these rows. Undefined if only a read of all would find them. */
  filterFor(rows: readonly Difference[]): Fields | undefined {
    if (rows.some(({ idKey, kind }) => idKey === undefined && kind !== 'extra')) return undefined;
    return this.filterForKeys(rows.flatMap(({ idKey }) => idKey ?? []));
  }

  filterForKeys(keys: readonly IdKey[]): Fields | undefined {
    if (!this.allowsLookup) return undefined;
    const texts = keys.filter((key) => key.charCodeAt(0) === Tag.String).map((key) => key.slice(5, -1));
    // `t.string()` reads a few types as Extended JSON.
    if (texts.some((text) => /^\{\s*"\$/.test(text))) return undefined;
    try {
      return filterForIds([...keys, ...keys.flatMap(otherOrigins)]);
    } catch (error) {
      if (error instanceof ConfigError) return undefined;
      throw error;
    }
  }

  private noteChanged(): void {
    this.areKept = false;
    if (this.reading.mark?.kind !== 'changes') return;
    throw new ConfigError(
      `verify(): the copy of ${printable(this.source.collection)} follows the change stream, which finds rows by _id, but transform does not keep it. Give a frame that is made of the one it gets, with the same ids.`,
    );
  }
}
