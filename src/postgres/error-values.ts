import type { DatabaseError } from 'pg';

/** The fields in which the server quotes rows, keys, the lines of a `COPY` and the statements of a trigger. */
const FIELDS_WITH_VALUES = ['detail', 'where', 'internalQuery'] as const;
/** The classes of SQLSTATE whose `detail` speaks of sessions and objects. */
const NOT_OF_VALUES = /^(08|28|2B|40|53|55|57)/;
const DATA_EXCEPTION = /^22/;
/** From the first quotation mark to the last, in any of the server's languages. */
const QUOTED = /["«»„“].*["«»“”]/s;

/** Removes the values of rows from an error of the server. It does so in place, since loggers print an error's `cause`. */
export function removeValues(error: unknown): void {
  if (!(error instanceof Error && 'severity' in error)) return;
  const sent = error as DatabaseError;
  const { code = '', message, stack } = sent;
  for (const field of FIELDS_WITH_VALUES) if (field !== 'detail' || !NOT_OF_VALUES.test(code)) sent[field] = undefined;
  if (!DATA_EXCEPTION.test(code)) return;
  const redacted = message.replace(QUOTED, '"…"');
  Object.assign(sent, { message: redacted, stack: stack?.replace(message, () => redacted) });
}
