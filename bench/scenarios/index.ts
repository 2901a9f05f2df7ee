import type { Scenario } from '../scenario.js';
import { readOrders } from './read-orders.js';

export const scenarios: Readonly<Record<string, Scenario>> = {
  'read-orders': readOrders,
};
