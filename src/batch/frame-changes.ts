import type { RawDocuments } from '../bson/documents.js';
import { documentsWithIds, type IdKey } from '../bson/ids.js';
import type { ChangeWindow } from '../changes/window.js';
import type { DataType } from '../schema/data-type.js';
import { Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { BatchDecoder } from './batch-decoder.js';
import { idKeysOf } from './id-keys.js';
import type { RecordBatch } from './record-batch.js';

export type FrameOperation = 'select' | 'cast' | 'filter' | 'map' | 'drop' | 'hash' | 'rename' | 'withColumn';

/** Watches one read of a derived frame. */
export interface StepWatch {
  note(before: RecordBatch, after: RecordBatch): void;
  finish(): void;
}

/** Equal for two types that give an id the same form, even if one of them is nullable or optional. */
function formOf(type: DataType): string {
  const { shape } = type;
  if (shape.kind !== 'struct') return String(type);
  return JSON.stringify(shape.fields.map((field) => [field.name, formOf(field.type)]));
}

function lostId(fault: string): ConfigError {
  return new ConfigError(
    `Under ChangeStreamStrategy a delete finds its row by _id, but ${fault}. Keep _id as the reader gives it, and put any other form in a field of its own.`,
    { reason: 'idChanged' },
  );
}

/** Finds a frame's deletes: the ids of its window of changes for which it has no row. */
export class FrameChanges {
  /** The rows that this frame's own `filter` dropped in its latest complete read. */
  private dropped: readonly IdKey[] | undefined;
  private hasChangedIds = false;
  private needsIds = false;

  private constructor(
    readonly window: ChangeWindow,
    /** The reader's `_id`, alone. */
    private readonly idSchema: Schema,
    private readonly parent?: FrameChanges,
    private readonly step?: FrameOperation,
    /** Why the frame's `_id` is no longer the reader's. Such a frame can still be read, as for a report. */
    private readonly fault?: string,
  ) {}

  static of(window: ChangeWindow, schema: Schema): FrameChanges {
    return new FrameChanges(window, new Schema([{ name: '_id', type: schema.idType! }]));
  }

  /** Those of the frame that a step makes of this one. */
  after(step: FrameOperation, schema: Schema, changesId = false): FrameChanges {
    const own = this.idSchema.idType!;
    const type = schema.idType;
    const fault = !type
      ? `${step}() drops it`
      : formOf(type) !== formOf(own)
        ? `${step}() turns it from ${own} into ${type}`
        : changesId
          ? `${step}() changes it`
          : undefined;
    return new FrameChanges(this.window, this.idSchema, this, step, this.fault ?? fault);
  }

  /** Throws unless the frame's rows have the reader's ids. From then on, a read that changes one throws too. */
  requireIds(): void {
    if (this.fault) throw lostId(this.fault);
    if (this.hasChangedIds) throw lostId(`${this.step}() changes it`);
    this.parent?.requireIds();
    this.needsIds = true;
  }

  /** Undefined for a step that keeps every row and its id. */
  watch(): StepWatch | undefined {
    if (this.fault) return undefined;
    // The path `**` may find a part of an id that the schema does not show.
    const mayMaskId = (this.step === 'drop' || this.step === 'hash') && this.mayHideFields;
    if (this.step === 'map' || mayMaskId) {
      const note = (before: RecordBatch, after: RecordBatch): void => {
        const given = idKeysOf(before);
        this.hasChangedIds ||= idKeysOf(after).some((key, row) => key !== given[row]);
        if (this.needsIds) this.requireIds();
      };
      return { note, finish: () => {} };
    }
    if (this.step !== 'filter' || this.window.facts.ids.size === 0) return undefined;
    const dropped: IdKey[] = [];
    return {
      note: (before, after) => {
        if (after.numRows === before.numRows) return;
        const kept = new Set(idKeysOf(after));
        for (const key of idKeysOf(before)) if (!kept.has(key)) dropped.push(key);
      },
      finish: () => void (this.dropped = dropped),
    };
  }

  /** Notes that a read which counts as a delivery has left rows out. */
  noteDelivered(): void {
    if (this.dropped?.length) this.window.dropsRows = true;
  }

  /** Throws if a model's transform has given a row of `batch` another id than its document has. */
  checkTransformed(documents: RawDocuments, batch: RecordBatch): void {
    const stored = new Set(idKeysOf(this.decode(documents)));
    if (idKeysOf(batch).some((key) => !stored.has(key))) throw lostId("the model's transform changes it");
  }

  /** Whether the frame has to be read before its deletes are known. */
  get needsRead(): boolean {
    return this.keys() === undefined;
  }

  /**
   * The deletes, as a batch with the one column `_id`. An id that the schema cannot hold is left out, since no row has it.
   */
  async take(): Promise<RecordBatch> {
    this.requireIds();
    await this.window.facts.confirm();
    this.window.areDeletesTaken = true;
    return this.decode(documentsWithIds(this.keys()!));
  }

  private get mayHideFields(): boolean {
    return ['any', 'map', 'struct'].includes(this.idSchema.idType!.shape.kind);
  }

  private keys(): IdKey[] | undefined {
    const inherited = this.parent ? this.parent.keys() : this.window.missingIds();
    if (this.step !== 'filter' || this.window.facts.ids.size === 0) return inherited;
    return inherited && this.dropped && [...new Set([...inherited, ...this.dropped])];
  }

  private decode(documents: RawDocuments): RecordBatch {
    return new BatchDecoder(this.idSchema, this.window.facts.source.collection, 'dropMalformed').decode(documents);
  }
}
