import { BSONRegExp } from 'mongodb';
import { entriesOf } from '../bson/adopt.js';
import { isPlainObject } from '../support/objects.js';

/** One condition of a filter on one field. */
export interface Clause {
  readonly path: string;
  /** What the field is compared with, patterns and whole documents too. Empty for a condition such as `$exists` or `$size`. */
  readonly values: readonly unknown[];
  /** Whether a document without the field may meet it. */
  readonly allowsMissing: boolean;
}

const COMPARISONS = ['$eq', '$ne', '$gt', '$gte', '$lt', '$lte'];
const LISTS = ['$in', '$nin', '$all'];

/** The conditions of a filter, at any depth. */
export function clausesOf(filter: unknown, prefix: string = '', isNegated: boolean = false): Clause[] {
  return (entriesOf(filter) ?? []).flatMap(([key, part]) => {
    if (key === '$and' || key === '$or' || key === '$nor')
      return [part].flat().flatMap((inner) => clausesOf(inner, prefix, isNegated !== (key === '$nor')));
    if (key === '$expr') return expressionClauses(part);
    return key.startsWith('$') ? [] : conditionsOn(prefix + key, part, isNegated);
  });
}

function conditionsOn(path: string, condition: unknown, isNegated: boolean): Clause[] {
  const clause = (values: unknown[], negates: boolean): Clause => ({
    path,
    values,
    allowsMissing: isNegated !== (negates !== values.includes(null)),
  });
  const entries = entriesOf(condition);
  // The first key decides for the server: { gte: 1, $lt: 5 } is a value as a whole.
  if (!entries?.[0]?.[0].startsWith('$')) return [clause([condition], false)];
  return entries.flatMap(([operator, operand]) => {
    if (!operator.startsWith('$')) return [];
    if (operator === '$regex') return clause([typeof operand === 'string' ? regexOf(operand) : operand], false);
    if (operator === '$not') return conditionsOn(path, operand, !isNegated);
    if (operator === '$elemMatch') {
      const inner = clausesOf(operand, `${path}.`, isNegated);
      return inner.length > 0 ? inner : conditionsOn(path, operand, isNegated);
    }
    if (operator === '$exists') return clause([], !operand || Number(operand) === 0);
    const values = COMPARISONS.includes(operator) ? [operand] : LISTS.includes(operator) ? [operand].flat() : [];
    return clause(values, operator === '$ne' || operator === '$nin');
  });
}

/** The constructor throws on a NUL, which is for the server to refuse. */
function regexOf(pattern: string): BSONRegExp {
  return new BSONRegExp(pattern.replaceAll('\0', ''));
}

function isFieldPath(operand: unknown): operand is string {
  return typeof operand === 'string' && /^\$[^$]/.test(operand);
}

function expressionClauses(expression: unknown): Clause[] {
  if (isFieldPath(expression)) return [{ path: expression.slice(1), values: [], allowsMissing: true }];
  if (Array.isArray(expression)) return expression.flatMap(expressionClauses);
  return (entriesOf(expression) ?? []).flatMap(([operator, operands]) => {
    if (operator === '$literal') return [];
    const [field, value] = Array.isArray(operands) ? operands : [];
    const isLiteral = typeof value !== 'string' || !value.startsWith('$');
    return COMPARISONS.includes(operator) && isFieldPath(field) && isLiteral && !isPlainObject(value)
      ? { path: field.slice(1), values: [value], allowsMissing: operator === '$ne' || value === null }
      : expressionClauses(operands);
  });
}
