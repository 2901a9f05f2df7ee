import type { Db } from 'mongodb';
import type { WireWriteConcern } from '../../mongodb/write-channel.js';
import { ConfigError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { withoutUndefined } from '../../support/objects.js';
import { badOption, is, Optional, parseOptions, rule } from '../../support/options.js';
import { described } from '../../support/spec.js';
import { printable } from '../../support/text.js';

const NAMED_LEVELS = new Map<string, number | string>([
  ['majority', 'majority'],
  ['w1', 1],
  ['w2', 2],
  ['w3', 3],
  ['acknowledged', 1],
  ['unacknowledged', 0],
]);

export class WriteConcernOptions {
  /** A number of members, a tag set's name, or MAJORITY, W1, W2, W3, ACKNOWLEDGED or UNACKNOWLEDGED. */
  @Optional(
    rule(
      'a number of members, or a name such as "majority"',
      (value) => is.integer(0, 50).test(value) || is.text.test(value),
      described('A number of members, or a name such as majority.'),
    ),
  )
  w?: number | string;

  @Optional(is.boolean)
  journal?: boolean;

  @Optional(is.integer(0))
  wTimeoutMS?: number;
}

export function parseWriteConcern(given: unknown): WriteConcernOptions {
  const concern = parseOptions(WriteConcernOptions, given, 'DBWriter writeConcern', {
    aliases: { j: 'journal', wtimeoutMS: 'wTimeoutMS', wtimeout: 'wTimeoutMS' },
  });
  const { w } = concern;
  if (typeof w === 'string') concern.w = /^\d+$/.test(w) ? Number(w) : (NAMED_LEVELS.get(w.toLowerCase()) ?? w);
  if (concern.w === 0 && concern.journal)
    throw badOption(
      'DBWriter writeConcern',
      'journal',
      'journal asks for an answer, and w: 0 for none. Remove one of them.',
    );
  return concern;
}

interface WriteContext {
  readonly target: string;
  readonly savesMark: boolean;
  readonly logger: Log;
}

/** The writer's concern over the connection's. A write that an election undoes after the mark has passed it is lost for good. */
export function resolveWriteConcern(
  own: WriteConcernOptions,
  db: Db,
  { target, savesMark, logger }: WriteContext,
): WireWriteConcern | undefined {
  const w = own.w ?? db.writeConcern?.w ?? (savesMark ? 'majority' : undefined);
  if (savesMark && w === 0) {
    throw new ConfigError(
      `${printable(target)}: an unacknowledged write (w: 0) cannot back a mark, since nobody would know of a failure. Write with w "majority".`,
      { reason: 'weakWriteConcern', facts: { target, w } },
    );
  }
  if (savesMark && typeof w === 'number') {
    logger.warn(
      `${printable(target)} is written with w: ${w}, so an election can undo rows that the mark has passed. Write with w "majority".`,
      'weakWriteConcern',
      { target, w },
    );
  }
  const parts = {
    w,
    j: own.journal ?? (w === 0 ? undefined : db.writeConcern?.journal),
    wtimeout: own.wTimeoutMS ?? db.writeConcern?.wtimeoutMS,
  };
  const given = withoutUndefined(parts);
  return Object.keys(given).length > 0 ? given : undefined;
}
