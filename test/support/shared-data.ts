import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BSON, type Document } from 'mongodb';

/** A path in `../shared`, the folder of public sample data that may lie beside the checkout. */
export function sharedPath(...segments: string[]): string {
  return join(fileURLToPath(new URL('../../../shared', import.meta.url)), ...segments);
}

/** Guard tests on that data with `skipIf(!hasSharedData)`, so that its absence shows. */
export const hasSharedData: boolean = existsSync(sharedPath('data'));

/** The documents of `data/<name>.jsonl`. Numbers keep their BSON types, as `Int32`, `Long` and `Double`. */
export function loadShared(name: string): Document[] {
  return readFileSync(sharedPath('data', `${name}.jsonl`), 'utf8')
    .split('\n')
    .filter((line) => line.trim() !== '')
    .map((line) => BSON.EJSON.parse(line, { relaxed: false }) as Document);
}
