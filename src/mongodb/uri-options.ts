import { MongoClient } from 'mongodb';
import { ConfigError } from '../support/errors.js';
import { ownedBy } from '../support/options.js';
import { messageOf, quote } from '../support/text.js';
import { withoutSecrets } from './driver-errors.js';
import { parseUri, SECRET_OPTIONS, type Settings } from './settings.js';

const complaintIn = (error: unknown): string => messageOf(error).replace(/, at positions?:.*/, '');

/** Making a client only parses. */
function complaintAbout(uri: string): string | undefined {
  try {
    new MongoClient(uri);
    return undefined;
  } catch (error) {
    return complaintIn(error);
  }
}

/** The driver often does not say which option it refuses, so they are added one by one until it says the same again. */
export function refusedOption(cause: unknown, { uri, secrets }: Settings): ConfigError | undefined {
  if (uri === undefined || !(cause instanceof Error)) return undefined;
  const url = parseUri(uri, 'uri');
  const options = [...url.searchParams];
  for (const [name] of options) url.searchParams.delete(name);
  const complaint = complaintIn(cause);
  if (complaintAbout(url.toString()) === complaint) return undefined;
  for (const [index, [name, value]] of options.entries()) {
    url.searchParams.append(name, value);
    const isFile = value === (cause as NodeJS.ErrnoException).path;
    if (!isFile && complaintAbout(url.toString()) !== complaint) continue;
    // After an unescaped "&", the rest of a secret looks like an option.
    const secret = SECRET_OPTIONS.find((known) => known.toLowerCase() === options[index - 1]?.[0].toLowerCase());
    const fault = secret ? `after ${secret} is refused` : `${quote(name)} is refused: ${complaint}`;
    return new ConfigError(
      ownedBy('MongoDB', `the URI option ${withoutSecrets(fault, secrets)}. Correct it or remove it.`),
    );
  }
  return undefined;
}

/** Finds a bad option now, and not only when the connection is first used. */
export function checkUriOptions(settings: Settings): void {
  try {
    new MongoClient(settings.uri!);
  } catch (cause) {
    const refusal = refusedOption(cause, settings);
    if (refusal) throw refusal;
  }
}
