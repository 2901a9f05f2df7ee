import { expect, it } from 'vitest';
import { StreamMonitor } from '../../jobs/monitor/stream-monitor.js';
import type { Stream } from '../../jobs/stream.js';
import { ConnectionError, HWMError } from '../../src/support/errors.js';

const outage = new ConnectionError('No answer.', { reason: 'connectionFailed' });
const lost = new HWMError('It was dropped.', { reason: 'historyLost' });

it('shows a failure through an outage, and reports it once', () => {
  const stream = { name: 'items', kind: 'changes', record: { known: {} } } as Stream;
  const types: string[] = [];
  const monitor = new StreamMonitor(stream, ({ type }) => types.push(type), 'followed');
  monitor.noteFault('retrying', outage);
  expect(monitor.view(new Map()).activity).toBe('retrying');
  monitor.end({ name: 'items', ok: false, error: lost });
  monitor.noteFault('retrying', outage);
  expect(monitor.view(new Map())).toMatchObject({
    state: 'lost',
    error: { reason: 'historyLost' },
    errors: { connectionFailed: 2, historyLost: 1 },
  });
  monitor.end({ name: 'items', ok: false, error: lost });
  expect(types).toEqual(['state', 'failed', 'state']);
});
