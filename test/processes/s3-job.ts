// Runs a job file, and stops to be killed when the store has answered `stopAt` requests that change something.
import { subscribe } from 'node:diagnostics_channel';
import type { ClientRequest } from 'node:http';
import { loadJob } from 'tidemark';
import { input, pause, report } from './parent.js';

const { path, stopAt } = input<{ path: string; stopAt?: number }>();

let changes = 0;
subscribe('http.client.response.finish', (message) => {
  if ((message as { request: ClientRequest }).request.method !== 'GET' && ++changes === stopAt) pause({ at: stopAt });
});

const job = await loadJob(path);
const { ok } = await job.run();
await job.close();
report({ ok });
