import { rule, type Rule } from '../support/options.js';
import type { WriteResult } from './options.js';
import type { Target } from './target.js';

export declare const writeOptions: unique symbol;

/** A connection that a `DBWriter` can write through, with the type of that writer's `options`. */
export interface Database<Options = unknown> {
  readonly [writeOptions]: { options: Options };
  /** @internal Checks the name and the options at once, and connects at the first write. */
  openTarget(name: string, options: unknown): Target<WriteResult>;
}

export const isDatabase: Rule = rule(
  'a connection, made by new MongoDB({ uri }) or new Postgres({ uri })',
  (value) => typeof (value as Partial<Database> | null)?.openTarget === 'function',
);
