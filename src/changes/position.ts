import { Timestamp } from 'mongodb';
import type { BsonInput } from '../bson/input.js';
import { Tag } from '../bson/tags.js';
import type { Span } from '../bson/values.js';
import { ConfigError } from '../support/errors.js';

/** A place in the change stream. Every event up to it has been dealt with. */
export interface Position {
  readonly time: Timestamp;
  /** The resume token, as base64 of its BSON. Without one, the place is after all the events of `time`. */
  readonly token?: string;
}

/** A token's text starts with the tag of a timestamp and its eight bytes, in hex. */
const TOKEN_START = /^82([0-9a-f]{8})([0-9a-f]{8})/i;

/** The position of the resume token at `span`. */
export function positionAt(input: BsonInput, { at, end }: Span): Required<Position> {
  const data = input.field(at, '_data');
  const found = data?.tag === Tag.String ? TOKEN_START.exec(input.text(data.at, data.end)) : null;
  if (!found) {
    throw new ConfigError(
      "This server's resume tokens are not MongoDB's, so its changes cannot be followed. Use IncrementalStrategy with a mark on a field.",
    );
  }
  return {
    time: new Timestamp({ t: parseInt(found[1], 16), i: parseInt(found[2], 16) }),
    token: input.bytes.toString('base64', at, end),
  };
}

export function tickAfter({ t, i }: Timestamp): Timestamp {
  return new Timestamp({ t, i: i + 1 });
}

export function later(a: Timestamp, b: Timestamp): Timestamp {
  return a.greaterThan(b) ? a : b;
}

export function earlier(a: Timestamp, b: Timestamp): Timestamp {
  return a.lessThan(b) ? a : b;
}
