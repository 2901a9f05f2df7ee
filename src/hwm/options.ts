import { is, Mandatory, Optional, rule, type Rule } from '../support/options.js';
import { described, text } from '../support/spec.js';
import { isAmount, type Amount } from './amount.js';
import { isPosition, type Position } from './position.js';

export const POSITION = described('A number, a time in ISO form, an ObjectId or a text.');
export const AMOUNT = described('A number, or a duration such as PT1H or { hours: 1 }.');

export const isMarkName: Rule = rule(
  'a text of 1 to 1,000 characters',
  (value) => typeof value === 'string' && value.length >= 1 && value.length <= 1000 && value.isWellFormed(),
  text,
);

export class MarkOptions {
  /** What the mark is stored under. Each reader needs its own. */
  @Mandatory(isMarkName)
  name!: string;

  /** The field that grows with each new or changed document. */
  @Mandatory(is.text)
  expression!: string;

  @Optional(is.anyText)
  description?: string;

  /** How late a document may appear: two minutes for times and ObjectIds, 0 for numbers. `false` keeps no edge. */
  @Optional(rule(`false, or ${isAmount.expected}`, (value) => value === false || isAmount.test(value), AMOUNT))
  grace?: Amount | false;

  /** What to do with documents whose field is missing, null, NaN, infinite, an array or of another type. */
  @Optional(is.oneOf('error', 'firstRun', 'always', 'skip'))
  onStray: 'error' | 'firstRun' | 'always' | 'skip' = 'error';

  /** Overrides the strategy's `start`. */
  @Optional(isPosition, POSITION)
  start?: Position;

  /** Overrides the strategy's `offset`. */
  @Optional(isAmount, AMOUNT)
  offset?: Amount;
}

/** A reader's `hwm`. */
export interface HWMOptions<Expression extends string = string> extends Partial<MarkOptions> {
  name: string;
  expression: Expression;
}
