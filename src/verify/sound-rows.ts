import type { RecordBatch } from '../batch/record-batch.js';
import { keyOfDocument, type IdKey } from '../bson/ids.js';
import type { RawDocuments } from '../bson/documents.js';
import { MAX_KEY_BYTES, OLD_ROWS } from '../changes/row-sample.js';
import type { RowName } from '../targets/comparison.js';
import type { IdForm, RowIds } from './row-ids.js';

const CANDIDATES_PER_REPLY = 32;
const MAX_CANDIDATES = 4096;

/** Picks a few rows that a target had when it was compared. If it lacks them later, it has been emptied since. */
export class SoundRows {
  private readonly candidates = new Map<IdForm, IdKey>();
  private first: IdKey[] = [];

  constructor(private readonly ids: RowIds) {}

  noteRead({ numRows }: RecordBatch, { input, starts }: RawDocuments): void {
    // A document that a lenient mode has dropped has no row.
    if (numRows !== starts.length || this.candidates.size >= MAX_CANDIDATES) return;
    const step = Math.ceil(numRows / CANDIDATES_PER_REPLY);
    const keys: IdKey[] = [];
    for (let i = 0; i < numRows; i += step) keys.push(keyOfDocument(input, starts[i]));
    const short = keys.filter(({ length }) => length > 0 && length <= MAX_KEY_BYTES);
    const forms = this.ids.ofKeys(short);
    if (forms.length !== short.length) return;
    for (const [i, form] of forms.entries()) this.candidates.set(form, short[i]);
    if (this.first.length === 0) this.first = short;
  }

  noteDiffering(rows: readonly RowName[]): void {
    for (const form of this.ids.ofRows(rows)) this.candidates.delete(form);
  }

  /** Rows that agreed come first: a repair may have written its own after the target was emptied. */
  pick(areAllDelivered: boolean): IdKey[] {
    return [...new Set([...this.candidates.values(), ...(areAllDelivered ? this.first : [])])].slice(0, OLD_ROWS);
  }
}
