import type { Hint } from 'mongodb';
import { indexesOf } from '../mongodb/catalog.js';
import type { Source } from '../mongodb/source.js';
import { isPlainObject } from '../support/objects.js';
import { is, rule, type Rule } from '../support/options.js';
import { printable, quote } from '../support/text.js';

export const isHint: Rule = rule(
  'the keys of an index, such as { updatedAt: 1 }, or its name',
  (value) =>
    is.text.test(value) ||
    (isPlainObject(value) &&
      Object.keys(value).length > 0 &&
      Object.values(value).every((key) => ['number', 'string'].includes(typeof key))),
  { type: ['object', 'string'] },
);

export async function warnIfHintHides(source: Source, hint: Hint): Promise<void> {
  const hinted = (await indexesOf(source)).find(
    (index) => index.name === hint || JSON.stringify(index.key) === JSON.stringify(hint),
  );
  if (!hinted?.sparse && !hinted?.partialFilterExpression) return;
  source.connection.logger.warn(
    `${printable(source.collection)}: the hinted index ${quote(hinted.name)} is ${hinted.sparse ? 'sparse' : 'partial'}, so documents outside it are not read. Remove the hint to read them.`,
    'hintHidesRows',
    { collection: source.collection, index: hinted.name },
  );
}
