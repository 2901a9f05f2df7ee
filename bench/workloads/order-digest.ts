import type { Db } from 'mongodb';
import { runPeer } from '../peers/index.js';
import type { Contender } from '../scenario.js';
import type { Order } from './orders.js';

/**
 * Sums two columns of every order, and hashes all columns of a sample, in any order of arrival.
 * Hashing everything would cost more than reading it, so only a thorough digest does that.
 */
export class OrderDigest {
  private rows = 0;
  private qty = 0;
  private cents = 0;
  private hashed = 0;
  private hashes = 0;

  constructor(private readonly thorough: boolean) {}

  /** Counts an order, and tells whether it belongs to the sample (1 in 970) and must be passed to `hash`. */
  count(qty: number, price: number): boolean {
    this.rows++;
    this.qty += qty;
    this.cents += Math.round(price * 100);
    return this.thorough || (qty === 1 && Math.round(price * 100) % 10 === 0);
  }

  hash(order: Omit<Order, 'seq'> & { seq: bigint | number }): void {
    const { _id, seq, customer, status, qty, price, paid, updated_at, tags, address } = order;
    const text = [
      _id.toHexString(),
      seq,
      customer,
      status,
      qty,
      price,
      paid,
      +updated_at,
      tags,
      address.city,
      address.zip,
    ].join('|');
    // FNV-1a.
    let hash = 0x811c9dc5;
    for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
    this.hashes = (this.hashes + hash) >>> 0;
    this.hashed++;
  }

  /** Fails on a short read, which contenders could otherwise agree on. */
  finish(size: number): string {
    if (this.rows !== size) throw new Error(`Read ${this.rows} orders of ${size}.`);
    return `${sums({ rows: this.rows, qty: this.qty, cents: this.cents })}; ${this.hashed} rows hashed to ${this.hashes.toString(16)}`;
  }
}

export function sums({ rows, qty, cents }: { rows: number; qty: number; cents: number }): string {
  return `${rows} rows; qty ${qty}, cents ${cents}`;
}

export async function digestOfCollection(db: Db, collection: string): Promise<string> {
  const totals = {
    _id: null,
    rows: { $sum: 1 },
    qty: { $sum: '$qty' },
    cents: { $sum: { $round: { $multiply: ['$price', 100] } } },
  };
  const [found] = await db
    .collection(collection)
    .aggregate<Parameters<typeof sums>[0]>([{ $group: totals }])
    .toArray();
  return sums(found);
}

export function peer(name: Parameters<typeof runPeer>[0]): Contender {
  return async ({ uri, record }) => {
    const result = await runPeer(name, uri);
    record(result);
    return sums(result);
  };
}
