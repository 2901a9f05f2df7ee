import type { BsonInput } from '../bson/input.js';
import { Mismatch, MISSING } from '../bson/mismatch.js';
import { serializeValue } from '../bson/serialize.js';
import { Tag } from '../bson/tags.js';
import type { DataType } from '../schema/data-type.js';
import { coerce } from './coerce.js';
import { Gaps } from './gaps.js';
import type { Shortcut } from './shortcut.js';
import { ABSENT, NULL, type Slots, type Vector } from './vector.js';

/** A value at `at` that a permissive read has nulled, because of a mismatch in it. */
export interface Repair {
  readonly at: number;
  readonly mismatch: Mismatch;
}

/**
 * Fills a column, from BSON or from row values. Slots are addressed by index, so that a row that does not fit is
 * simply written over. A builder is made once per read and starts afresh after each `finish`.
 */
export abstract class Builder {
  capacity = 0;
  /** Set for a type that gives way to a mismatch: a nullable one, and in a rescuing read an optional one too. */
  repairs: Repair[] | undefined = undefined;
  readonly gaps: Gaps;
  readonly isRequired: boolean;
  private readonly takesNull: boolean;

  constructor(readonly type: DataType) {
    this.gaps = new Gaps(type.isNullable && !type.isOptional ? NULL : ABSENT);
    this.isRequired = !type.isOptional && !type.isNullable;
    this.takesNull = type.isNullable || type.shape.kind === 'any' || type.shape.kind === 'null';
  }

  /** Stores the BSON value that lies from `at` to `end`, or calls `unfit`. The caller has checked the bounds. */
  abstract decode(input: BsonInput, tag: number, at: number, end: number, index: number): void;

  /** Empty for a type that leaves every value to `decode`. */
  shortcut(): Shortcut {
    return '';
  }

  /** Stores a row value that is not null, and tells whether it was of this type. */
  protected abstract store(value: unknown, index: number): boolean;

  protected abstract resize(capacity: number): void;

  /** Hands the buffers over. */
  protected abstract build(slots: Slots): Vector;

  /** Lets offsets and children forget the slots from `index` on. */
  protected forget?(index: number): void;

  accept(value: unknown, index: number): void {
    if (value === null && this.takesNull) this.gaps.set(index, NULL);
    else if (value === undefined) this.absent(index);
    else if (value === null || !this.store(value, index)) this.acceptOther(value, index);
  }

  private acceptOther(value: unknown, index: number): void {
    if (!this.type.coerces) throw Mismatch.ofValue(String(this.type), value);
    const { input, tag, at, end } = serializeValue(value);
    this.decode(input, tag, at, end, index);
  }

  /** Takes over an error from `decode`: nulls the value if that is allowed, and otherwise passes the error up. */
  recover(error: unknown, step: string | number, at: number, index: number): void {
    if (!this.repairs || !(error instanceof Mismatch)) throw Mismatch.under(error, step);
    this.rewind(index);
    this.gaps.set(index, this.type.isNullable ? NULL : ABSENT);
    this.repairs.push({ at, mismatch: error });
  }

  /** Deals with a BSON value that `decode` does not take. Nulls end here too, off the hot path. */
  protected unfit(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (this.takesNull && (tag === Tag.Null || (tag === Tag.Undefined && !this.type.isExact)))
      return this.gaps.set(index, NULL);
    const coerced = this.type.coerces ? coerce(this.type.shape.kind, input, { tag, at, end }) : undefined;
    if (coerced === undefined || !this.store(coerced, index))
      throw Mismatch.ofBson(String(this.type), input, { tag, at, end });
  }

  private absent(index: number): void {
    if (this.isRequired) throw new Mismatch(String(this.type), MISSING);
    this.gaps.setMissing(index, index + 1);
  }

  /** Makes the slots from `index` on, which may be half written, ready to be written again. */
  rewind(index: number): void {
    this.gaps.rewind(index);
    this.forget?.(index);
  }

  reserve(capacity: number): void {
    if (capacity <= this.capacity) return;
    this.capacity = this.gaps.capacity = Math.max(capacity, 2 * this.capacity);
    this.resize(this.capacity);
  }

  finish(length: number): Vector {
    this.reserve(Math.max(length, 1));
    const vector = this.build({ length, gaps: this.gaps.take(length) });
    this.capacity = 0;
    return vector;
  }
}
