import type { DataType } from '../schema/data-type.js';
import type { Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { show } from '../support/text.js';
import { ANY_DEPTH, Matcher } from './matcher.js';

function faultOf(steps: readonly string[]): string | undefined {
  if (steps.includes('')) return 'has an empty name';
  if (steps.at(-1) === ANY_DEPTH) return 'ends without a name';
  if (steps.some((step) => step !== ANY_DEPTH && step.includes('*'))) return 'has a pattern, and only ** is known';
  if (steps.some((step) => /\[\d*\]$/.test(step))) return 'has brackets, and a path goes through arrays without them';
  return undefined;
}

export function isPath(path: string): boolean {
  return faultOf(path.split('.')) === undefined;
}

/** Throws for a path that would match less than it seems to. */
export function checkPath(path: unknown): asserts path is string {
  const fault = typeof path === 'string' ? faultOf(path.split('.')) : 'is no text';
  if (fault) throw new ConfigError(`The path ${show(path)} ${fault}. Write it as "cards.number" or "**.password".`);
}

/** Whether a path names a field of a schema, or else may name one in an `any` or a `map`. */
export type Reach = 'field' | 'open' | undefined;

export function reachIn({ shape, isRescued }: DataType, state: Matcher | null): Reach {
  if (!state || isRescued) return undefined;
  if (state.action) return 'field';
  if (shape.kind === 'any') return 'open';
  if (shape.kind === 'array') return reachIn(shape.element, state);
  const reaches: Reach[] = [];
  if (shape.kind === 'struct') reaches.push(...shape.fields.map(({ name, type }) => reachIn(type, state.after(name))));
  if (shape.kind === 'map') {
    for (const inner of [state.other, ...state.names.map((name) => state.after(name))])
      reaches.push(inner?.action ? 'open' : reachIn(shape.element, inner));
  }
  return reaches.includes('field') ? 'field' : reaches.find(Boolean);
}

/** The rescued field, which may hold anything, does not count. */
export function findPath(schema: Schema, path: string): Reach {
  return reachIn(schema, Matcher.of([{ steps: path.split('.'), action: 'drop' }]));
}

const isPosition = (step: string): boolean => /^(\d+|\$)$/.test(step);

function hasPosition({ shape }: DataType, steps: readonly string[]): boolean {
  if (steps.length === 0) return false;
  if (shape.kind === 'any') return steps.some(isPosition);
  if (shape.kind === 'array') return isPosition(steps[0]) || hasPosition(shape.element, steps);
  if (shape.kind === 'map') return hasPosition(shape.element, steps.slice(1));
  const field = shape.kind === 'struct' ? shape.fields.find(({ name }) => name === steps[0]) : undefined;
  return field !== undefined && hasPosition(field.type, steps.slice(1));
}

/** What to say of a path that seems to name an array's item, as a query would. No rule matches by position. */
export function positionFault(schema: Schema, path: string): string | undefined {
  const steps = path.split('.');
  if (findPath(schema, path) === 'field' || !hasPosition(schema, steps)) return undefined;
  const plain = steps.filter((step) => !isPosition(step)).join('.');
  return `${show(path)} matches nothing in an array, since a path has no positions. Write ${show(plain)} for all items, or declare a map if that step is a key.`;
}

/** The paths of all fields, for suggestions. */
export function pathsOf({ shape }: DataType): string[] {
  if (shape.kind === 'array') return pathsOf(shape.element);
  if (shape.kind !== 'struct') return [];
  return shape.fields
    .filter(({ type }) => !type.isRescued)
    .flatMap(({ name, type }) => [name, ...pathsOf(type).map((path) => `${name}.${path}`)]);
}
