import { Timestamp } from 'mongodb';
import { BsonInput } from '../bson/input.js';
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
      "This server's resume tokens are not MongoDB's, so its changes cannot be followed. Give hwm an expression, and load incrementally.",
      { reason: 'cannotFollow' },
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

/** The latest time whose events all lie before those of this one. */
export function tickBefore({ t, i }: Timestamp): Timestamp {
  // The server counts the writes of a second from 1.
  return new Timestamp({ t, i: Math.max(i - 1, 0) });
}

/** The earliest time that an event after the position can have. */
export function startOf({ time, token }: Position): Timestamp {
  return token ? time : tickAfter(time);
}

/** A token's hex, which sorts as the events do. After the time come the format's version and the kind of token. */
function textOf(token: string): string {
  const input = new BsonInput(Buffer.from(token, 'base64'));
  const data = input.field(0, '_data');
  return data?.tag === Tag.String ? input.text(data.at, data.end).toUpperCase() : '';
}

/** Whether a position is that of an event, and not a time up to which the server has looked. */
export function isAtEvent({ token }: Position): boolean {
  try {
    return token !== undefined && textOf(token).slice(22, 28) !== '29296E';
  } catch {
    // A damaged token is for the server to refuse.
    return true;
  }
}

/** Where an event lies from a position. Tokens of two versions have no order, and the event then counts as new. */
export function sideOf(event: Required<Position>, { time, token }: Position): 'before' | 'at' | 'after' {
  if (!event.time.equals(time)) return event.time.greaterThan(time) ? 'after' : 'before';
  if (token === undefined) return 'before';
  const [own, other] = [textOf(event.token), textOf(token)];
  if (own === other) return 'at';
  return own > other || own.slice(0, 22) !== other.slice(0, 22) ? 'after' : 'before';
}
