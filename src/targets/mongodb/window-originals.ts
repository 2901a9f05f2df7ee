import type { DataFrame } from '../../batch/data-frame.js';
import { idOf, type RawDocuments } from '../../bson/documents.js';
import type { Log } from '../../support/logger.js';
import { printable, show } from '../../support/text.js';
import { cannotFollow } from '../change-write.js';
import { DELETED_AT } from '../options.js';
import type { WriteSettings } from './options.js';

/** A rescued document brings fields that the schema does not foretell. Passes on requests, having looked for those. */
export async function* checkOriginals(
  requests: AsyncIterable<RawDocuments>,
  { schema, stats }: DataFrame,
  { operationType, onDelete }: WriteSettings,
  target: string,
  logger: Log,
): AsyncGenerator<RawDocuments> {
  const known = new Set(schema.fields.filter(({ type }) => !type.isRescued).map(({ name }) => name));
  const isOutside = ({ input, starts }: RawDocuments): boolean =>
    starts.some((start) => input.elements(start).some((field) => !known.has(input.name(field))));
  let mayLinger = operationType === 'update';
  for await (const request of requests) {
    const { input, starts } = request;
    const hasOriginals = schema.rescuedColumn >= 0 && stats.unknown > 0;
    const marked = hasOriginals && onDelete === 'mark' ? starts.find((at) => input.field(at, DELETED_AT)) : undefined;
    if (marked !== undefined) {
      throw cannotFollow(
        target,
        `onDelete "mark" sets ${DELETED_AT}, and the rescued document with _id ${show(idOf(input, marked))} has a field of that name. End the pipeline with { $unset: '${DELETED_AT}' }, or choose another onDelete`,
      );
    }
    if (hasOriginals && mayLinger && isOutside(request)) {
      mayLinger = false;
      logger.warn(
        `${printable(target)}: rescued documents bring top-level fields that the schema lacks. Under operationType "update" those stay when the source removes them, since they look like the target's own. Add them to the schema, or write with "replace".`,
      );
    }
    yield request;
  }
}
