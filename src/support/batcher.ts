import { setImmediate } from 'node:timers/promises';

/** Makes one request of those that come in the same turn of the event loop. `send` answers them in their order. */
export function batcher<Request, Answer>(
  send: (requests: readonly Request[]) => Promise<readonly Answer[]>,
): (request: Request) => Promise<Answer> {
  let open: { readonly requests: Request[]; readonly answers: Promise<readonly Answer[]> } | undefined;
  return async (request) => {
    if (!open) {
      const requests: Request[] = [];
      const answers = setImmediate().then(() => {
        open = undefined;
        return send(requests);
      });
      open = { requests, answers };
    }
    const index = open.requests.push(request) - 1;
    return (await open.answers)[index];
  };
}
