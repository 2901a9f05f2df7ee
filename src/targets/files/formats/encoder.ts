import type { RecordBatch } from '../../../batch/record-batch.js';

/** Turns batches into the bytes of one file. What a call gives is valid until the next call. */
export interface FileEncoder {
  /** What it holds and has not given out yet. */
  readonly bufferedBytes?: number;
  encode(batch: RecordBatch): readonly Uint8Array[];
  finish(): readonly Uint8Array[];
}

export interface EncoderHints {
  /** Whether the file has the rows of one window of a change mark, which are seldom enough to fill a row group. */
  readonly isWindow?: boolean;
}
