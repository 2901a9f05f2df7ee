// The same copy, on a driver whose internals have changed.
import { createRequire } from 'node:module';

const load = createRequire(import.meta.url);
Object.defineProperty(load('mongodb/lib/cmap/wire_protocol/responses.js').CursorResponse.prototype, 'toBytes', {
  value: undefined,
});
load('mongodb');
delete load('mongodb/lib/cmap/commands.js').OpMsgRequest;
await import('./copy-rows.js');
