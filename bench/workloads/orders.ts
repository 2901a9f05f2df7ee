import { type Db, ObjectId } from 'mongodb';
import type { t as Types } from 'tidemark';
import { loadDocuments } from '../connected.js';

export interface Order {
  _id: ObjectId;
  seq: bigint;
  customer: string;
  status: string;
  qty: number;
  price: number;
  paid: boolean;
  updated_at: Date;
  tags: string[];
  address: { city: string; zip: string };
}

/** Takes `t` as an argument, so that the driver's process never loads tidemark. */
export const orderSchema = (t: typeof Types) =>
  t.struct({
    _id: t.objectId(),
    seq: t.long(),
    customer: t.string(),
    status: t.string(),
    qty: t.integer(),
    price: t.double(),
    paid: t.boolean(),
    updated_at: t.timestamp(),
    tags: t.array(t.string()),
    address: t.struct({ city: t.string(), zip: t.string() }),
  });

const STATUSES = ['new', 'paid', 'shipped', 'returned'];
const TAGS = ['gift', 'sale', 'bulk', 'web', 'app'];
const CITIES = ['Berlin', 'São Paulo', 'Lagos', 'Zürich', 'Toronto', '東京', 'Lima'];
const START = Date.UTC(2024, 0, 1);

/** About 210 bytes of BSON. Some prices are whole, and the driver stores those as Int32, as in real data. */
export function makeOrder(n: number): Order {
  return {
    _id: new ObjectId(n.toString(16).padStart(24, '0')),
    seq: BigInt(n),
    customer: `customer-${(n * 7919) % 50_000}`,
    status: STATUSES[n % STATUSES.length],
    qty: 1 + (n % 97),
    price: ((n * 31) % 100_000) / 100,
    paid: n % 3 !== 0,
    updated_at: new Date(START + n * 1000),
    tags: [TAGS[n % TAGS.length], TAGS[(n >> 3) % TAGS.length]],
    address: { city: CITIES[n % CITIES.length], zip: String(10_000 + (n % 90_000)) },
  };
}

export function loadOrders(db: Db, size: number): Promise<void> {
  return loadDocuments(db, 'orders', size, makeOrder);
}
