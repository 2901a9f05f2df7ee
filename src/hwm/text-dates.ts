const LANGUAGES = ['en', 'de', 'fr', 'es', 'pt', 'it', 'nl', 'pl', 'tr', 'ru'];
/** Hex, UUIDs and ULIDs spell "dec" or "feb" by chance. */
const RANDOM_ID = /^[\da-f-]{20,}$|[a-z\d]{17}/i;
/** What follows a date that starts with its year and a padded month does not disturb its order, a 12-hour clock aside. */
const YEAR_FIRST = /^\D*\d{4}([/.-]?)\d\d\1\d\d(?!\d)/;
const YEAR = /(?<!\d)(19|20)\d\d(?!\d)/;
const WEEKDAY_FIRST = /^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b.*\d[ /.:-]+\d/i;
/** Day and month as digits before the year. Here a counter may look the same, so one such text proves nothing. */
const PACKED = /^(0[1-9]|[12]\d|3[01]){2}(19|20)\d\d$/;

const DISORDERLY = [
  // 31.12.2024, 12/31/24, 12/2024
  /^(\d\d?[/. -] ?\d\d?[/. -] ?\d{4}|\d\d?\/\d\d?\/\d\d|[0-3]\d\.[01]\d\.\d\d|[01]?\d[/.-](19|20)\d\d$)(?!\d)/,
  // 5 Okt. 2024, in any language
  /^\d\d?\.?[ /-]\p{L}{3,}\.?,?[ /-](19|20)\d\d(?!\d)/u,
  // 2024-3-5
  /^(19|20)\d\d([/-])(\d\2\d\d?|\d\d\2\d)(?!\d)/,
  // 2024-03-05 9:30, 01:30 PM, 13:30 05.03.2024
  /[ T]\d:\d\d|\d:\d\d ?[ap]\.?m\b|^\d\d?:\d\d.* \d\d?[/.-]\d/i,
];

let months: ReadonlySet<string> | undefined;

/** Only English ones are also short: "set" and "out" start too many codes. */
function monthNames(): ReadonlySet<string> {
  const names = (language: string, options: Intl.DateTimeFormatOptions): string[] => {
    const format = new Intl.DateTimeFormat(language, { ...options, timeZone: 'UTC' });
    return Array.from({ length: 12 }, (_, month) => format.formatToParts(Date.UTC(2000, month)))
      .flat()
      .filter(({ type }) => type === 'month')
      .map(({ value }) => value.toLowerCase());
  };
  return (months ??= new Set([
    'sept',
    ...names('en', { month: 'short' }),
    ...LANGUAGES.flatMap((language) => names(language, { day: 'numeric', month: 'long' })),
  ]));
}

function namesMonth(text: string): boolean {
  if (YEAR_FIRST.test(text) || !(YEAR.test(text) || /(?<!\d)\d\d?\D+\d\d(?!\d)/.test(text))) return false;
  return (text.toLowerCase().match(/\p{L}{3,}/gu) ?? []).some((word) => monthNames().has(word));
}

function isDisorderly(text: string): boolean {
  if (RANDOM_ID.test(text)) return false;
  return DISORDERLY.some((form) => form.test(text)) || WEEKDAY_FIRST.test(text) || namesMonth(text);
}

/** One of the texts that is a date in a form whose order as text is not that of time. */
export function disorderlyDateIn(texts: readonly string[]): string | undefined {
  if (texts.every((text) => PACKED.test(text))) return texts[0];
  return texts.find((text) => isDisorderly(text.slice(0, 100).trim()));
}
