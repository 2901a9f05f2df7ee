import type { Claim } from '../block/scope.js';
import { MarkOptions } from '../hwm/options.js';
import type { FieldAssignment, FieldRequest } from '../hwm/request.js';
import { MARK_TYPES } from '../hwm/value.js';
import { checkPath } from '../mongodb/paths.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Schema } from '../schema/schema.js';
import { inOption, parseOptions } from '../support/options.js';
import { declaresText, resolveExpression } from './expression.js';
import type { Scan } from './scan-types.js';
import { hashQuery } from './where.js';

/** A reader's mark on a field, from its `hwm`. */
export function parseFieldMark(hwm: unknown, schema: Schema, query: Query): Omit<FieldRequest, 'source'> {
  const { filter: where, hint, stages } = query;
  const options = inOption('hwm', () => parseOptions(MarkOptions, hwm, 'DBReader hwm'));
  const { name, expression } = options;
  inOption('hwm.expression', () => checkPath(expression, 'hwm.expression'));
  // The mark follows the source, and under a pipeline the schema describes something else.
  const { path, types, isCoerced } = stages
    ? { path: expression, types: MARK_TYPES, isCoerced: false }
    : resolveExpression(schema, expression);
  const isTextExpected = declaresText(schema, expression);
  const queryHash = hashQuery(where, stages ?? []);
  return { kind: 'field', name, options, path, types, isCoerced, isTextExpected, where, hint, queryHash };
}

/** The scan of the window that a block has assigned. */
export function fieldScan(own: Query, assignment: FieldAssignment, claim: Claim): Scan {
  const { window, filter, includesStrays, straysLeftOut, isIndexed } = assignment;
  const { source, path } = assignment.query;
  return {
    source,
    // A sparse or partial index would hide the strays.
    query: filter && { ...own, filter: allOf(own.filter, filter), hint: includesStrays ? undefined : own.hint },
    window,
    windowFilter: filter,
    straysLeftOut,
    claim,
    includesStrays,
    markPath: path,
    windowField: isIndexed ? path : undefined,
  };
}
