import { randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { crc32 } from 'node:zlib';
import { messageOf } from '../../../support/text.js';
import type { Storage } from '../../files/storage/storage.js';
import { damaged } from '../../lake/damage.js';
import { RowSet } from '../../lake/row-set.js';
import { nameOf, type AddFile, type VectorDescriptor } from './actions.js';

const FORMAT_VERSION = 1;
const MAGIC = 1681511377;
const UUID_CHARACTERS = 20;
const Z85 = '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#';

function toZ85(bytes: Buffer): string {
  let text = '';
  for (let at = 0; at < bytes.length; at += 4)
    for (let power = 4; power >= 0; power--) text += Z85[Math.floor(bytes.readUInt32BE(at) / 85 ** power) % 85];
  return text;
}

function fromZ85(text: string): Buffer {
  const bytes = Buffer.alloc(4 * Math.floor(text.length / 5));
  for (let word = 0; 4 * word < bytes.length; word++) {
    const value = [...text.slice(5 * word, 5 * word + 5)].reduce((sum, digit) => 85 * sum + Z85.indexOf(digit), 0);
    bytes.writeUInt32BE(value, 4 * word);
  }
  return bytes;
}

/** The name in the storage of the file that holds a vector. An inline vector has none. */
export function vectorFileOf(vector: VectorDescriptor | undefined): string | undefined {
  if (vector?.storageType !== 'u') return undefined;
  const folder = vector.pathOrInlineDv.slice(0, -UUID_CHARACTERS);
  const hex = fromZ85(vector.pathOrInlineDv.slice(-UUID_CHARACTERS)).toString('hex');
  return `${folder && `${folder}/`}deletion_vector_${hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')}.bin`;
}

/** The rows of a data file that are no longer in the table. */
export async function readVector(storage: Storage, file: Pick<AddFile, 'path' | 'deletionVector'>): Promise<RowSet> {
  const vector = file.deletionVector;
  if (!vector) return new RowSet();
  const name = vectorFileOf(vector);
  const stored = name === undefined ? undefined : await readStored(storage, name, vector);
  try {
    const bytes = stored ?? fromZ85(vector.pathOrInlineDv);
    if (bytes.readUInt32LE() !== MAGIC) throw new RangeError('its format is unknown');
    const rows = RowSet.fromBytes(bytes.subarray(4));
    if (rows.size === vector.cardinality) return rows;
    throw new RangeError(`it has ${rows.size} rows, where the log says ${vector.cardinality}`);
  } catch (cause) {
    throw damaged(storage, name ?? nameOf(file.path), `has an unreadable deletion vector (${messageOf(cause)})`, cause);
  }
}

async function readStored(storage: Storage, name: string, vector: VectorDescriptor): Promise<Buffer> {
  const { offset = 1, sizeInBytes: size } = vector;
  const found = await storage.read(name, { from: offset, length: size + 8 }).catch(storage.fail);
  if (!found) throw damaged(storage, name, 'is missing');
  const frame = Buffer.from(found.buffer, found.byteOffset, found.length);
  const bytes = frame.subarray(4, -4);
  if (bytes.length === size && frame.readUInt32BE() === size && frame.readUInt32BE(4 + size) === crc32(bytes))
    return bytes;
  throw damaged(storage, name, 'does not match its checksum');
}

/** Writes one file for all the sets, or none of no sets, and gives a descriptor for each. */
export async function writeVectors(storage: Storage, sets: readonly RowSet[]): Promise<VectorDescriptor[]> {
  if (sets.length === 0) return [];
  const pathOrInlineDv = toZ85(Buffer.from(randomUUID().replaceAll('-', ''), 'hex'));
  const chunks = [Buffer.of(FORMAT_VERSION)];
  let end = 1;
  const vectors = sets.map((rows): VectorDescriptor => {
    const bitmap = rows.toBytes();
    const frame = Buffer.alloc(bitmap.length + 12);
    const sizeInBytes = bitmap.length + 4;
    frame.writeUInt32BE(sizeInBytes);
    frame.writeUInt32LE(MAGIC, 4);
    frame.set(bitmap, 8);
    frame.writeUInt32BE(crc32(frame.subarray(4, -4)), 4 + sizeInBytes);
    chunks.push(frame);
    const offset = end;
    end += frame.length;
    return { storageType: 'u', pathOrInlineDv, offset, sizeInBytes, cardinality: rows.size };
  });
  await storage.write(vectorFileOf(vectors[0])!, Readable.from([Buffer.concat(chunks)]));
  return vectors;
}
