import { decodeText, readSmallFile } from '../src/support/files.js';
import { withoutFence } from '../src/support/json.js';
import { MAX_STATE_BYTES } from '../src/support/limits.js';
import { lineAndColumn, messageOf } from '../src/support/text.js';
import { parseAsPrinted, READING } from './ledger-text.js';
import { Damage } from './ledger.js';

/** A YAML file with every scalar as text, so that no digit is lost and no date is guessed. */
export async function readStateFile(file: string): Promise<unknown> {
  const [yaml, bytes] = await Promise.all([import('yaml'), readSmallFile(file, MAX_STATE_BYTES)]);
  if (!bytes) throw new Damage('it is larger than 64 MiB');
  const text = decodeText(bytes);
  if (text === undefined) throw new Damage('it is not saved as UTF-8');
  try {
    return parseAsPrinted(text, yaml) ?? yaml.parse(withoutFence(text), READING);
  } catch (cause) {
    const fault = messageOf((cause as Error).message.split(':\n')[0]);
    const space = text.indexOf('\u00a0');
    const hint = space < 0 ? '' : `, and has a no-break space at ${lineAndColumn(text, space)}`;
    throw new Damage(`it is not valid YAML (${fault})${hint}`, { cause });
  }
}
