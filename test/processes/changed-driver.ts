// The same copy, on a driver whose internals have changed.
import { createRequire } from 'node:module';

const load = createRequire(import.meta.url);
Object.defineProperty(load('mongodb/lib/cmap/wire_protocol/responses.js').CursorResponse.prototype, 'toBytes', {
  value: undefined,
});
load('mongodb');
load('mongodb/lib/cmap/commands.js').DocumentSequence = class {};
await import('./copy-rows.js');
