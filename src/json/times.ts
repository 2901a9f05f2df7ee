import { DAY_MS } from '../bson/tags.js';
import type { TextOutput } from './output.js';

const DAYS_IN_400_YEARS = 146_097;
/** From the first of March of the year 0 to 1970. */
const DAYS_BEFORE_1970 = 719_468;

/** Puts a separator, and two digits after it. */
function putPart(bytes: Uint8Array, at: number, separator: number, value: number): void {
  bytes[at] = separator;
  bytes[at + 1] = 0x30 + ((value / 10) | 0);
  bytes[at + 2] = 0x30 + (value % 10);
}

/** Days since 1970 as the date of `toISOString`, which gives a year outside 0 to 9999 a sign and six digits. */
export function writeDay(output: TextOutput, days: number): void {
  // Years that start in March have their leap day last.
  const era = Math.floor((days + DAYS_BEFORE_1970) / DAYS_IN_400_YEARS);
  const ofEra = (days + DAYS_BEFORE_1970 - era * DAYS_IN_400_YEARS) | 0;
  const years = ((ofEra - ((ofEra / 1460) | 0) + ((ofEra / 36_524) | 0) - ((ofEra / 146_096) | 0)) / 365) | 0;
  const ofYear = ofEra - (365 * years + (years >> 2) - ((years / 100) | 0));
  const months = ((5 * ofYear + 2) / 153) | 0;
  const year = era * 400 + years + (months < 10 ? 0 : 1);

  const isUsual = year >= 0 && year <= 9999;
  if (!isUsual) output.ascii(year < 0 ? '-' : '+');
  output.digits(Math.abs(year), isUsual ? 4 : 6);
  const at = output.claim(6);
  putPart(output.bytes, at, 0x2d, months < 10 ? months + 3 : months - 9);
  putPart(output.bytes, at + 3, 0x2d, ofYear - (((153 * months + 2) / 5) | 0) + 1);
}

/** Milliseconds since 1970 as `toISOString` gives them. Without `keepsZeros`, a whole second has no fraction. */
export function writeTime(output: TextOutput, time: number, keepsZeros: boolean): void {
  const days = Math.floor(time / DAY_MS);
  const ofDay = (time - days * DAY_MS) | 0;
  const seconds = (ofDay / 1000) | 0;
  writeDay(output, days);
  const at = output.claim(9);
  putPart(output.bytes, at, 0x54, (seconds / 3600) | 0);
  putPart(output.bytes, at + 3, 0x3a, ((seconds / 60) | 0) % 60);
  putPart(output.bytes, at + 6, 0x3a, seconds % 60);
  if (keepsZeros || ofDay % 1000 !== 0) {
    output.byte(0x2e);
    output.digits(ofDay % 1000, 3);
  }
  output.byte(0x5a);
}
