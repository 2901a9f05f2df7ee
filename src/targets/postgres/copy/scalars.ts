import { DAY_MS } from '../../../bson/tags.js';
import type { FixedBytesVector } from '../../../codec/fixed-bytes.js';
import type { VarBytesVector } from '../../../codec/var-bytes.js';
import type { Vector } from '../../../codec/vector.js';
import { NUL } from '../../../json/faults.js';
import { int64At } from '../../../json/numbers.js';
import type { TextOutput } from '../../../json/output.js';
import type { SlotWriter } from '../../../json/writer.js';
import type { DataType } from '../../../schema/data-type.js';
import { isInfinite, writeNaN, writeNumeric } from './numeric.js';
import { INFINITE, TOO_EARLY, type OnFault } from './unstorable.js';

/** PostgreSQL counts from the year 2000, and back to the first Julian day. Its last day lies after JavaScript's. */
const EPOCH_DAYS = 10_957;
const FIRST_DAY = -2_451_545;
const MIN_INT32 = -(2 ** 31);

export interface CopySink {
  readonly output: TextOutput;
  readonly onFault: OnFault;
  /** Whether the server's `numeric` has no infinities. */
  readonly lacksInfinity: boolean;
}

/** Starts a value of `size` bytes, and tells where they go. It may replace the output's buffer, so call it first. */
function begin(output: TextOutput, size: number): number {
  const at = output.claim(4 + size);
  output.view.setInt32(at, size);
  return at + 4;
}

export function writeNull(output: TextOutput): void {
  const at = output.claim(4);
  output.view.setInt32(at, -1);
}

/** Writes `value` × `factor` as a bigint. The product may pass 2^53, so each half is multiplied by itself. */
function writeBigint(output: TextOutput, value: number, factor: number = 1): void {
  const high = Math.floor(value / 2 ** 32);
  const low = (value - high * 2 ** 32) * factor;
  const at = begin(output, 8);
  output.view.setInt32(at, high * factor + Math.floor(low / 2 ** 32));
  output.view.setUint32(at + 4, low);
}

/** Writes the slots that hold a value, each with its size in front. The type must be one that `scalarOf` knows. */
export function scalarWriter({ shape }: DataType, vector: Vector, sink: CopySink, path: string): SlotWriter {
  const { output, onFault } = sink;
  const numbers = vector.values as ArrayLike<number>;
  const { bytes, view } = vector as FixedBytesVector<unknown>;
  switch (shape.kind) {
    case 'string':
      return textWriter(vector as VarBytesVector<unknown>, sink, path);
    case 'binary':
      return bytesWriter(vector as VarBytesVector<unknown>, output);
    case 'objectId':
      return (index) => {
        const at = output.claim(4);
        output.view.setInt32(at, 24);
        output.hex(bytes, index * 12, index * 12 + 12);
      };
    case 'uuid':
      return (index) => {
        const at = begin(output, 16);
        for (let i = 0; i < 16; i += 4) output.view.setInt32(at + i, view.getInt32(index * 16 + i));
      };
    case 'boolean':
      return (index) => {
        const at = begin(output, 1);
        output.bytes[at] = (numbers[index >> 3] >> (index & 7)) & 1;
      };
    case 'byte':
    case 'short':
      return (index) => {
        const at = begin(output, 2);
        output.view.setInt16(at, numbers[index]);
      };
    case 'integer':
      return (index) => {
        const at = begin(output, 4);
        output.view.setInt32(at, numbers[index]);
      };
    case 'long':
      return (index) => {
        const at = begin(output, 8);
        output.view.setInt32(at, view.getInt32(index * 8 + 4, true));
        output.view.setInt32(at + 4, view.getInt32(index * 8, true));
      };
    case 'float':
      return (index) => {
        const at = begin(output, 4);
        output.view.setFloat32(at, numbers[index]);
      };
    case 'double':
      return (index) => {
        const at = begin(output, 8);
        output.view.setFloat64(at, numbers[index]);
      };
    case 'decimal':
      return (index) => {
        if (!sink.lacksInfinity || !isInfinite(view, index * 16)) return writeNumeric(output, view, index * 16);
        onFault(INFINITE, path);
        writeNaN(output);
      };
    case 'timestamp':
      return (index) => {
        const time = int64At(view, index * 8) - EPOCH_DAYS * DAY_MS;
        if (time >= FIRST_DAY * DAY_MS) return writeBigint(output, time, 1000);
        onFault(TOO_EARLY, path);
        // The least value stands for -infinity.
        writeBigint(output, MIN_INT32 * 2 ** 32);
      };
    case 'day':
      return (index) => {
        const day = numbers[index] - EPOCH_DAYS;
        if (day < FIRST_DAY) onFault(TOO_EARLY, path);
        const at = begin(output, 4);
        output.view.setInt32(at, day < FIRST_DAY ? MIN_INT32 : day);
      };
    default:
      return () => writeNull(output);
  }
}

/** Up to here a loop over words beats a call into native code. */
const SHORT_VALUE = 128;

function bytesWriter({ data, offsets }: VarBytesVector<unknown>, output: TextOutput): SlotWriter {
  const source = new DataView(data.buffer, data.byteOffset, data.length);
  return (index) => {
    let from = offsets[index];
    const end = offsets[index + 1];
    let at = begin(output, end - from);
    const { bytes, view } = output;
    if (end - from > SHORT_VALUE) return void data.copy(bytes, at, from, end);
    for (; from + 4 <= end; from += 4, at += 4) view.setInt32(at, source.getInt32(from, true), true);
    while (from < end) bytes[at++] = data[from++];
  };
}

function textWriter(vector: VarBytesVector<unknown>, { output, onFault }: CopySink, path: string): SlotWriter {
  const { data, offsets } = vector;
  const write = bytesWriter(vector, output);
  // One search of the whole column spares a test of each byte.
  if (!data.includes(0)) return write;
  return (index) => {
    const text = data.subarray(offsets[index], offsets[index + 1]);
    if (!text.includes(0)) return write(index);
    onFault(NUL, path);
    const replaced = Buffer.from(text.toString().replaceAll('\0', '\ufffd'));
    const at = begin(output, replaced.length);
    output.bytes.set(replaced, at);
  };
}
