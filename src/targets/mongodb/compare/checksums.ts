import { Digest, type FieldTest } from '../../../bson/digest.js';
import { spanAt } from '../../../bson/documents.js';
import { BsonInput } from '../../../bson/input.js';
import { encodeName } from '../../../bson/output.js';
import { Tag } from '../../../bson/tags.js';
import { valueKey } from '../../../bson/value-key.js';
import type { Span } from '../../../bson/values.js';
import type { IdKey } from '../../../bson/ids.js';
import { digestOf } from '../../digest-set.js';
import type { DigestLog } from '../../digest-log.js';
import { isNotId } from './row-keys.js';
import type { Rules } from './rules.js';
import type { SideBatch } from './sides.js';

const BUCKETS = 2 ** 20;
const SOURCE = 1;
const TARGET = 2;
const MANY_FORMS: readonly number[] = [Tag.Int64, Tag.Double, Tag.Decimal, Tag.Document, Tag.Array];

/**
 * Tells in 9 MiB which rows may differ. Rows fall into buckets by their ids. A bucket adds the digests of the source's rows
 * and subtracts those of the target's documents, so it ends at zero where the two are the same, in whatever order they came.
 */
export class Checksums {
  private readonly sums = new Int32Array(2 * BUCKETS);
  /** For each bucket, the sides that had something in it. */
  private readonly sides = new Uint8Array(BUCKETS);
  /** Whether a row may belong to a document in another bucket. */
  private mayCrossBuckets: boolean;
  private readonly digest = new Digest();
  private readonly paths: readonly string[][];
  private readonly rowFields: FieldTest | undefined;
  private readonly storedFields: FieldTest | undefined;

  constructor(
    private readonly rules: Rules,
    private readonly digestLog?: DigestLog,
  ) {
    const { idFields, matching, written, unset } = rules;
    this.paths = idFields.map((path) => path.split('.'));
    this.mayCrossBuckets = rules.isCollated || idFields.length === 0;
    const isIdOwn = matching ? !this.paths.some(([first]) => first === '_id') : idFields.length === 0;
    this.rowFields = isIdOwn ? isNotId : undefined;
    this.storedFields = written
      ? this.among([...written, ...unset].filter((name) => !isIdOwn || name !== '_id'))
      : this.rowFields;
  }

  get allMatch(): boolean {
    for (let i = 0; i < this.sums.length; i++) if (this.sums[i] !== 0) return false;
    return true;
  }

  add({ input, starts, isStored }: SideBatch): void {
    const { sums, digest } = this;
    const sign = isStored ? -1 : 1;
    const fields = isStored ? this.storedFields : this.rowFields;
    for (const start of starts) {
      const byId = this.bucketById(input, start);
      const bucket = byId ?? this.bucketByContent(input, start);
      if (byId === undefined) this.mayCrossBuckets = true;
      const at = 2 * bucket;
      this.sides[bucket] |= isStored ? TARGET : SOURCE;
      digest.ofDocument(input, start, this.rules.reorders, fields);
      sums[at] += sign * digest.high;
      sums[at + 1] += sign * digest.low;
      if (!this.mayCrossBuckets) this.digestLog?.add(bucket, input, spanAt(input, start, this.paths[0])!, digest, sign);
    }
  }

  isSuspect(input: BsonInput, start: number): boolean {
    return this.differs(this.bucketOf(input, start));
  }

  /** The ids of the rows that differ, if they are few and each row has one. */
  async fewSuspects(): Promise<IdKey[] | undefined> {
    return this.mayCrossBuckets ? undefined : this.digestLog?.differingIds((bucket) => this.differs(bucket));
  }

  /** The only side that had anything like this id, so that no values need comparing. */
  loneSide(input: BsonInput, start: number): 'source' | 'target' | undefined {
    if (this.mayCrossBuckets) return undefined;
    const sides = this.sides[this.bucketOf(input, start)];
    return sides === SOURCE ? 'source' : sides === TARGET ? 'target' : undefined;
  }

  private differs(bucket: number): boolean {
    return this.sums[2 * bucket] !== 0 || this.sums[2 * bucket + 1] !== 0;
  }

  private bucketOf(input: BsonInput, start: number): number {
    return this.bucketById(input, start) ?? this.bucketByContent(input, start);
  }

  private bucketById(input: BsonInput, start: number): number | undefined {
    let hash = 0;
    for (const steps of this.paths) {
      const span = spanAt(input, start, steps);
      if (!span) return undefined;
      hash = Math.imul(hash ^ this.hashOf(input, span), 0x9e3779b1);
    }
    return this.paths.length > 0 ? hash >>> 12 : undefined;
  }

  private bucketByContent(input: BsonInput, start: number): number {
    this.digest.ofDocument(input, start, this.rules.reorders, isNotId);
    return this.digest.low >>> 12;
  }

  /** Equal for values with an equal `valueKey`, which is too slow to compute for the usual types of id. */
  private hashOf(input: BsonInput, span: Span): number {
    const { tag, at, end } = span;
    if (tag === Tag.Int32) return input.view.getInt32(at, true);
    if (MANY_FORMS.includes(tag)) {
      const key = valueKey(input, span);
      const number = Number(key.slice(1));
      return (number | 0) === number ? number : digestOf(key)[1];
    }
    this.digest.ofBytes(input, at, end);
    return this.digest.low;
  }

  /** Tests names by their hashes. A collision only makes a row a suspect. */
  private among(names: readonly string[]): FieldTest {
    const digest = new Digest();
    const hashOf = (input: BsonInput, nameAt: number, at: number): number => {
      digest.ofBytes(input, nameAt, at);
      return digest.low >> 2;
    };
    const known = new Set(names.map(encodeName).map((name) => hashOf(new BsonInput(name), 0, name.length)));
    return (input, nameAt, at) => known.has(hashOf(input, nameAt, at));
  }
}
