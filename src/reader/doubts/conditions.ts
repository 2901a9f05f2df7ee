import { BSONRegExp } from 'mongodb';
import { entriesOf } from '../../bson/adopt.js';
import { clausesOf, type Clause } from '../../mongodb/clauses.js';

const LOGICAL = /^\$(and|or|nor)$/;

function mapped(document: unknown, change: (key: string, part: unknown) => [string, unknown]): unknown {
  const entries = entriesOf(document);
  return entries ? new Map(entries.map(([key, part]) => change(key, part))) : document;
}

function plainFilter(filter: unknown): unknown {
  return mapped(filter, (key, part) => {
    if (LOGICAL.test(key)) return [key, [part].flat().map(plainFilter)];
    return [key, key.startsWith('$') ? part : plainCondition(part)];
  });
}

function plainCondition(condition: unknown): unknown {
  // The first key decides for the server: { gte: 1, $lt: 5 } is a value as a whole.
  if (!entriesOf(condition)?.[0]?.[0].startsWith('$')) return { $eq: condition };
  return mapped(condition, (operator, operand) => {
    if (operator === '$regex') return ['$all', [typeof operand === 'string' ? regexOf(operand) : operand]];
    if (operator === '$not') return [operator, plainCondition(operand)];
    if (operator !== '$elemMatch') return [operator, operand];
    const first = entriesOf(operand)?.[0]?.[0] ?? '';
    return [operator, first.startsWith('$') && !LOGICAL.test(first) ? plainCondition(operand) : plainFilter(operand)];
  });
}

/** The constructor throws on a NUL, which is for the server to refuse. */
function regexOf(pattern: string): BSONRegExp {
  return new BSONRegExp(pattern.replaceAll('\0', ''));
}

/** A filter's clauses, with patterns and whole documents among the values that a field is compared with. */
export function conditionsOf(filter: unknown): Clause[] {
  return clausesOf(plainFilter(filter));
}
