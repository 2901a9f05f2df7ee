import { Decimal128 } from 'mongodb';
import { fitsInt64 } from '../../bson/adopt.js';
import { COEFFICIENT_LIMIT, decimalAt, MAX_DIGITS, type Scaled } from '../../bson/decimal.js';
import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import { readValue, type Span } from '../../bson/values.js';
import type { DataType } from '../../schema/data-type.js';
import type { Format } from './formats/index.js';

/** Whether ids that the source holds equal, such as 1 and 1.0, can look different in a file. */
export function showsForm({ shape }: DataType, format: Format): boolean {
  if (shape.kind === 'struct') return shape.fields.some(({ type }) => showsForm(type, format));
  if (shape.kind === 'decimal') return shape.precision === undefined || format === 'jsonl';
  return 'element' in shape ? showsForm(shape.element, format) : ['any', 'double', 'float'].includes(shape.kind);
}

/** What the format would lose of an id of this type, although the source tells ids apart by it. */
export function lostInFile({ shape, isOptional, isNullable }: DataType, format: Format, depth = 0): string | undefined {
  if (format === 'jsonl') return undefined;
  if (shape.kind === 'binary') return 'the subtype of a binary value';
  const takesNull = isNullable || shape.kind === 'any' || shape.kind === 'null';
  if (depth > 0 && isOptional && takesNull) return 'the difference between a null and a missing field';
  const parts =
    shape.kind === 'struct' ? shape.fields.map(({ type }) => type) : 'element' in shape ? [shape.element] : [];
  return parts.map((part) => lostInFile(part, format, depth + 1)).find(Boolean);
}

/** The documents, with one form for all numbers that are equal. Under `t.any()` it has the narrowest type that holds them. */
export function canonical({ input, starts }: RawDocuments, type: DataType): RawDocuments {
  const output = new BsonOutput(input.bytes.length + 1);
  for (const start of starts) writeDocument(output, input, start, type);
  return documentsOfSequence(output.written());
}

function writeDocument(output: BsonOutput, input: BsonInput, at: number, type: DataType): void {
  const { shape } = type;
  const start = output.beginDocument();
  for (const element of input.elements(at)) {
    const field = shape.kind === 'struct' ? shape.fields.find(({ name }) => name === input.name(element)) : undefined;
    const tagAt = output.length;
    output.byte(element.tag);
    output.copy(input.bytes, element.nameAt, element.at);
    const tag = writeValue(output, input, element, field?.type ?? ('element' in shape ? shape.element : type));
    output.bytes[tagAt] = tag;
  }
  output.endDocument(start);
}

/** Gives the tag of what it has written. */
function writeValue(output: BsonOutput, input: BsonInput, span: Span, type: DataType): number {
  const { tag, at, end } = span;
  const isAny = type.shape.kind === 'any';
  if (tag === Tag.Int64 && isAny) return writeWhole(output, input.view.getBigInt64(at, true));
  if (tag === Tag.Double) return writeDouble(output, input.view.getFloat64(at, true), isAny);
  if (tag === Tag.Decimal) {
    const scaled = decimalAt(input.view, at);
    if (scaled) return writeDecimal(output, shortest(scaled), isAny);
    if (isAny) return writeDouble(output, Number(String(readValue(input, span))), isAny);
  }
  if (tag === Tag.Document || tag === Tag.Array) writeDocument(output, input, at, type);
  else output.copy(input.bytes, at, end);
  return tag;
}

function writeWhole(output: BsonOutput, value: bigint): number {
  const isSmall = BigInt.asIntN(32, value) === value;
  const at = output.claim(isSmall ? 4 : 8);
  if (isSmall) output.view.setInt32(at, Number(value), true);
  else output.view.setBigInt64(at, value, true);
  return isSmall ? Tag.Int32 : Tag.Int64;
}

function writeDouble(output: BsonOutput, value: number, mayNarrow: boolean): number {
  if (mayNarrow && Number.isInteger(value) && fitsInt64(BigInt(value))) return writeWhole(output, BigInt(value));
  output.double(value === 0 ? 0 : value);
  return Tag.Double;
}

function writeDecimal(output: BsonOutput, { coefficient, exponent }: Scaled, mayNarrow: boolean): number {
  const text = `${coefficient}E${exponent}`;
  if (mayNarrow && exponent === 0 && fitsInt64(coefficient)) return writeWhole(output, coefficient);
  if (mayNarrow && isDouble({ coefficient, exponent })) return writeDouble(output, Number(text), true);
  output.copy(Decimal128.fromString(text).bytes);
  return Tag.Decimal;
}

/** Without zeros at the end of a fraction, and without an exponent for a whole number that can do without. */
function shortest({ coefficient, exponent }: Scaled): Scaled {
  if (coefficient === 0n) return { coefficient, exponent: 0 };
  while (coefficient % 10n === 0n) [coefficient, exponent] = [coefficient / 10n, exponent + 1];
  if (exponent <= 0 || exponent >= MAX_DIGITS) return { coefficient, exponent };
  const whole = coefficient * 10n ** BigInt(exponent);
  return whole < COEFFICIENT_LIMIT && -whole < COEFFICIENT_LIMIT
    ? { coefficient: whole, exponent: 0 }
    : { coefficient, exponent };
}

/** Whether a double has exactly this value. Ten is two times five, and the twos cost a double no digit. */
function isDouble({ coefficient, exponent }: Scaled): boolean {
  const fives = 5n ** BigInt(Math.abs(exponent));
  if (exponent < 0 && coefficient % fives !== 0n) return false;
  const digits = exponent < 0 ? coefficient / fives : coefficient * fives;
  return Number.isFinite(Number(digits)) && BigInt(Number(digits)) === digits;
}
