import type { Scenario } from '../scenario.js';
import { idleRun } from './idle-run.js';
import { readOrders } from './read-orders.js';

export const scenarios: Readonly<Record<string, Scenario>> = {
  'read-orders': readOrders,
  'idle-run': idleRun,
};
