import { Digest } from '../../../bson/digest.js';
import { documentEnd, type RawDocuments } from '../../../bson/documents.js';
import type { BsonInput } from '../../../bson/input.js';
import type { DigestLog } from '../../digest-log.js';

const BUCKET_BITS = 20;

/**
 * Tells in 8 MiB which rows may differ. Rows fall into buckets by their ids, or else by their contents. A bucket adds the
 * digests of the source's rows and subtracts those of the table's, so it ends at zero where the two are the same.
 */
export class Checksums {
  private readonly sums = new Int32Array(2 << BUCKET_BITS);
  private readonly digest = new Digest();

  constructor(private readonly hasIds: boolean) {}

  get allMatch(): boolean {
    return this.sums.every((sum) => sum === 0);
  }

  add({ input, starts }: RawDocuments, sign: 1 | -1, log: DigestLog | undefined): void {
    const { sums, digest } = this;
    for (const start of starts) {
      const bucket = this.bucketOf(input, start);
      digest.ofBytes(input, start, documentEnd(input, start));
      sums[2 * bucket] += sign * digest.high;
      sums[2 * bucket + 1] += sign * digest.low;
      log?.add(bucket, input, input.field(start, '_id')!, digest, sign);
    }
  }

  differs(bucket: number): boolean {
    return this.sums[2 * bucket] !== 0 || this.sums[2 * bucket + 1] !== 0;
  }

  bucketOf(input: BsonInput, start: number): number {
    const { at, end } = this.hasIds ? input.field(start, '_id')! : { at: start, end: documentEnd(input, start) };
    this.digest.ofBytes(input, at, end);
    return this.digest.low >>> (32 - BUCKET_BITS);
  }
}
