export type TimeUnit = 'year' | 'month' | 'day' | 'hour';

/** Hive's name for null. */
export const NO_VALUE = '__HIVE_DEFAULT_PARTITION__';
export const UNIT_MS = { hour: 3_600_000, day: 86_400_000 };

/** What Hive escapes, with what it adds on Windows, and the two characters that S3's listings cannot carry in XML. */
const SPECIAL = /[^\x20-\x7e\x80-\u{10ffff}]|["#%'*/:=?\\{[\]^<>| \ufffe\uffff]|\.$/gu;
/** How much of an ISO time lies beyond each unit. It is counted from the end, since a year may have six digits. */
const FINER = { year: 20, month: 17, day: 14, hour: 11 };

function escaped(character: string): string {
  return Buffer.from(character[0]).toString('hex').toUpperCase().replace(/../g, '%$&');
}

export function escapeValue(text: string): string {
  // DuckDB takes the bare word for a null.
  return /^null$/i.test(text) ? escaped(text) + text.slice(1) : text.replace(SPECIAL, escaped);
}

/** What the folders on a file's path say, by their names. */
export function valuesOfFolder(path: string): Record<string, string | null> {
  const levels = path
    .split('/')
    .slice(0, -1)
    .map((folder) => folder.split('='));
  return Object.fromEntries(levels.map(([name, text]) => [name, text === NO_VALUE ? null : decodeURIComponent(text)]));
}

export function timeText(milliseconds: number, unit: TimeUnit): string {
  return new Date(milliseconds).toISOString().slice(0, -FINER[unit]);
}
