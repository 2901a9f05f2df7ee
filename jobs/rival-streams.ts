import { printable, quote } from '../src/support/text.js';
import type { JobContext } from './context.js';
import { placeOf } from './destinations.js';
import type { StreamSection } from './job-schema.js';
import type { Stream } from './stream.js';

interface Route {
  readonly stream: string;
  /** The source and the target. Connections with the same settings are one object. */
  readonly ends: readonly unknown[];
  readonly queryHash: unknown;
  readonly deletes: boolean;
}

/** A change stream deletes each changed id that its query leaves out, even if another stream has put that row there. */
export class RivalStreams {
  readonly #routes: Route[] = [];

  constructor(private readonly context: JobContext) {}

  /** Throws if this change stream and an earlier one would delete each other's rows. */
  add(stream: Stream, { writer: section }: StreamSection): void {
    const { reading, target } = stream.open();
    const { connection, collection, mark } = reading;
    const { name } = target;
    const { server, key, appliesDeletes } = placeOf(section, this.context);
    const route: Route = {
      stream: stream.name,
      ends: [connection, collection, server, name],
      queryHash: mark!.queryHash,
      deletes: appliesDeletes,
    };
    const rival = this.#routes.find(
      ({ ends, queryHash, deletes }) =>
        ends.every((end, i) => end === route.ends[i]) && queryHash !== route.queryHash && (deletes || route.deletes),
    );
    if (rival) {
      throw this.context.file.places.refusal(
        section,
        key,
        `the streams ${quote(rival.stream)} and ${quote(stream.name)} both follow ${printable(collection)} into ${printable(name)}, and each would delete the rows that its own where or pipeline leaves out. Make them one stream, with $or, or give each a target of its own.`,
      );
    }
    this.#routes.push(route);
  }
}
