import { Duration } from 'luxon';

const UNIT_MS = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 };

export const DURATION_FORMS = 'a number and a unit, such as 30s, 5m, 2h or 1d, or a duration such as PT2H';

/** The milliseconds of `5m`, or of the ISO form `PT5M`. Undefined for any other text. */
export function millisecondsOf(text: string): number | undefined {
  const [, amount, unit] = /^(\d{1,7}(?:\.\d+)?) ?(ms|s|m|min|h|d)$/.exec(text.trim()) ?? [];
  if (unit) return Math.round(Number(amount) * UNIT_MS[unit as keyof typeof UNIT_MS]);
  const ms = /^P[^-]*\d[A-Z]$/.test(text.trim()) ? Duration.fromISO(text.trim()).toMillis() : NaN;
  return Number.isSafeInteger(Math.round(ms)) ? Math.round(ms) : undefined;
}
