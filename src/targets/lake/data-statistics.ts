import type { Leaf } from '../files/formats/parquet/layout.js';
import type { Chunk } from '../files/formats/parquet/metadata.js';
import type { Bound, ColumnStatistics } from './data-file.js';

function boundOf({ element }: Leaf, plain: Uint8Array): Bound {
  const view = new DataView(plain.buffer, plain.byteOffset, plain.length);
  switch (element.type) {
    case 'BOOLEAN':
      return plain[0];
    case 'INT32':
      return view.getInt32(0, true);
    case 'INT64':
      return view.getBigInt64(0, true);
    case 'FLOAT':
      return view.getFloat32(0, true);
    case 'DOUBLE':
      return view.getFloat64(0, true);
    case 'FIXED_LEN_BYTE_ARRAY':
      return (view.getBigInt64(0) << 64n) | view.getBigUint64(8);
    default:
      return plain;
  }
}

export function isBelow(one: Bound, other: Bound): boolean {
  return typeof one === 'object' ? Buffer.compare(one, other as Uint8Array) < 0 : one < (other as typeof one);
}

/** Sums up the statistics of a file's row groups. */
export class FileStatistics {
  private readonly byLeaf = new Map<Leaf, ColumnStatistics>();
  /** Those with values that no bounds cover. */
  private readonly unbounded = new Set<Leaf>();

  get columns(): ColumnStatistics[] {
    return [...this.byLeaf.values()];
  }

  add(chunks: readonly Chunk[]): void {
    for (const { leaf, entries, nulls, bounds: own } of chunks) {
      if (leaf.maxRepetition > 0) continue;
      const earlier = this.byLeaf.get(leaf);
      let bounds = earlier?.bounds;
      if (!own && nulls < entries) this.unbounded.add(leaf);
      if (this.unbounded.has(leaf)) bounds = undefined;
      else if (own) {
        const [min, max] = [boundOf(leaf, own.min), boundOf(leaf, own.max)];
        bounds = {
          min: bounds && isBelow(bounds.min, min) ? bounds.min : min,
          max: bounds && isBelow(max, bounds.max) ? bounds.max : max,
        };
      }
      this.byLeaf.set(leaf, { path: leaf.path, type: leaf.type, nulls: nulls + (earlier?.nulls ?? 0), bounds });
    }
  }
}
