import { readingOf } from '../src/reader/db-reader.js';
import { printable, quote } from '../src/support/text.js';
import { targetOf } from '../src/targets/target.js';
import type { JobContext } from './context.js';
import type { StreamSection } from './job-schema.js';
import type { Stream } from './streams.js';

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
    const { connections, file } = this.context;
    const { reader, writer } = stream.open();
    const { connection, collection, mark } = readingOf(reader);
    const { name } = targetOf(writer)!;
    const route: Route = {
      stream: stream.name,
      ends: [connection, collection, section.format ?? connections.get(section.connection), section.s3?.endpoint, name],
      queryHash: mark!.queryHash,
      deletes: section.options?.onDelete !== 'ignore',
    };
    const rival = this.#routes.find(
      ({ ends, queryHash, deletes }) =>
        ends.every((end, i) => end === route.ends[i]) && queryHash !== route.queryHash && (deletes || route.deletes),
    );
    if (rival) {
      throw file.places.refusal(
        section,
        section.target === undefined ? 'path' : 'target',
        `the streams ${quote(rival.stream)} and ${quote(stream.name)} both follow ${printable(collection)} into ${printable(name)}, and each would delete the rows that its own where or pipeline leaves out. Make them one stream, with $or, or give each a target of its own.`,
      );
    }
    this.#routes.push(route);
  }
}
