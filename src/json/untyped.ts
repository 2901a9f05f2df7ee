import type { BsonInput } from '../bson/input.js';
import { Mismatch } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import { toReversibleJson } from '../bson/to-json.js';
import { isShortUtf8 } from '../bson/validate.js';
import { binaryStart, booleanAt, scopeStart } from '../bson/values.js';
import { MAX_DEPTH } from '../support/limits.js';
import type { Dialect } from './dialects.js';
import { INVALID_UTF8, NUL, type JsonFault } from './faults.js';
import { OpenKeys, writeKey } from './keys.js';
import type { TextOutput } from './output.js';

/** Writes the values of a `t.any()` or `t.rescued()` column as JSON, straight from their BSON. */
export class UntypedWriter {
  private readonly keys: OpenKeys;
  private readonly onNul: (() => void) | undefined;

  /** `isChecked` says that all text is known to be UTF-8, which that of a rescued document is not. */
  constructor(
    private readonly output: TextOutput,
    private readonly dialect: Dialect,
    private readonly input: BsonInput,
    private readonly isChecked: boolean,
    private readonly onFault: ((fault: JsonFault) => void) | undefined,
  ) {
    this.keys = new OpenKeys(output);
    this.onNul = onFault && (() => onFault(NUL));
  }

  value(tag: number, at: number, end: number, depth: number): void {
    const { output, dialect, input } = this;
    if (depth > MAX_DEPTH) throw Mismatch.tooDeep();
    switch (tag) {
      case Tag.String:
        return this.text(at + 4, end - 1);
      case Tag.Int32:
        return output.integer(input.view.getInt32(at, true));
      case Tag.Double:
        return dialect.double(output, input.view.getFloat64(at, true));
      case Tag.Int64:
        return dialect.long(output, input.view, at);
      case Tag.Decimal:
        return dialect.decimal(output, input.view, at);
      case Tag.Date:
        return dialect.time(output, input.view, at);
      case Tag.ObjectId:
        return dialect.objectId(output, input.bytes, at);
      case Tag.Binary:
        return dialect.binary(output, input.bytes, binaryStart(input, at, end), end, input.bytes[at + 4]);
      case Tag.Boolean:
        return output.ascii(booleanAt(input, at) ? 'true' : 'false');
      case Tag.Null:
        return output.ascii('null');
      case Tag.Document:
      case Tag.Array:
        return this.elements(tag === Tag.Document, at + 4, end - 1, depth + 1);
      default:
        return this.rareValue(tag, at, end, depth);
    }
  }

  private rareValue(tag: number, at: number, end: number, depth: number): void {
    const { output, input } = this;
    switch (tag) {
      case Tag.Symbol:
        if (this.dialect.symbolIsString) return this.text(at + 4, end - 1);
        this.labelled('{"$symbol": ', at + 4, end - 1);
        break;
      case Tag.Code:
        this.labelled('{"$code": ', at + 4, end - 1);
        break;
      case Tag.CodeWithScope: {
        const start = scopeStart(input, at, end);
        this.labelled('{"$code": ', at + 8, start - 1);
        output.ascii(', "$scope": ');
        this.value(Tag.Document, start, end, depth + 1);
        break;
      }
      case Tag.DBPointer:
        this.labelled('{"$ref": ', at + 4, end - 13);
        output.ascii(`, "$id": "${input.bytes.toString('hex', end - 12, end)}"`);
        break;
      case Tag.Regex: {
        const options = input.nameEnd(at, end);
        this.labelled('{"$regularExpression": {"pattern": ', at, options - 1);
        this.labelled(', "options": ', options, end - 1);
        output.ascii('}');
        break;
      }
      default:
        return output.ascii(toReversibleJson(input, { tag, at, end }));
    }
    output.ascii('}');
  }

  private elements(isDocument: boolean, start: number, limit: number, depth: number): void {
    const { output, input, keys, onFault } = this;
    const firstKey = keys.count;
    output.byte(isDocument ? 0x7b : 0x5b);
    for (let position = start, index = 0; position < limit; index++) {
      const tag = input.bytes[position];
      const at = input.nameEnd(position + 1, limit);
      const end = input.valueEnd(tag, at, limit);
      if (index > 0) output.comma();
      try {
        if (isDocument) this.key(position + 1, at - 1);
        this.value(tag, at, end, depth);
      } catch (error) {
        throw Mismatch.under(error, isDocument ? input.bytes.toString('utf8', position + 1, at - 1) : index);
      }
      position = end;
    }
    output.byte(isDocument ? 0x7d : 0x5d);
    const key = keys.close(firstKey);
    if (key !== undefined) onFault?.({ kind: 'repeatedKey', key });
  }

  private key(start: number, end: number): void {
    const { output } = this;
    const at = output.length;
    const repaired = this.repaired(start, end);
    if (repaired) writeKey(output, repaired, 0, repaired.length);
    else writeKey(output, this.input.bytes, start, end);
    if (this.onFault) this.keys.add(at);
    output.colon();
  }

  private labelled(label: string, start: number, end: number): void {
    this.output.ascii(label);
    this.text(start, end);
  }

  private text(start: number, end: number): void {
    const repaired = this.repaired(start, end);
    if (repaired) this.output.quoted(repaired, 0, repaired.length, this.onNul);
    else this.output.quoted(this.input.bytes, start, end, this.onNul);
  }

  /** The text with U+FFFD for what is not UTF-8, or undefined if it needs none. */
  private repaired(start: number, end: number): Buffer | undefined {
    const { bytes } = this.input;
    if (this.isChecked || isShortUtf8(bytes, start, end)) return undefined;
    this.onFault?.(INVALID_UTF8);
    return Buffer.from(bytes.toString('utf8', start, end));
  }
}
