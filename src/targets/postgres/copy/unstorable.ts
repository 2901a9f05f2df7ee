import { Mismatch } from '../../../bson/mismatch.js';
import type { JsonFault } from '../../../json/faults.js';
import { spelling } from '../../../schema/spelling.js';
import { quote } from '../../../support/text.js';
import { type Audience, type Wording } from '../../../support/wording.js';

/** What is wrong with a value that PostgreSQL cannot hold. */
export type Fault = JsonFault | { readonly kind: 'tooEarly' | 'infinite' };

/** Hears of a fault under a path of the schema. If it returns, the value is replaced. */
export type OnFault = (fault: Fault, path: string) => void;

export const TOO_EARLY: Fault = { kind: 'tooEarly' };
export const INFINITE: Fault = { kind: 'infinite' };

const WORDS: Record<Fault['kind'], { readonly found: string; readonly replaced: string }> = {
  nul: { found: 'a NUL character', replaced: 'U+FFFD' },
  invalidUtf8: { found: 'text that is not valid UTF-8', replaced: 'U+FFFD' },
  tooEarly: { found: 'a date before 24 November 4714 BC', replaced: '-infinity' },
  infinite: { found: 'an infinite decimal', replaced: 'NaN' },
  repeatedKey: { found: 'a repeated key', replaced: 'its last value' },
};

/** A refused value. The callers that it is thrown through add its path. */
export class Unstorable extends Mismatch {
  constructor(
    found: string,
    readonly why: string,
    readonly remedy: Wording,
    readonly reason: 'unstorableId' | 'unstorableValue' = 'unstorableValue',
  ) {
    super('a value that PostgreSQL can hold', found, 'value');
  }
}

export function unstorable(fault: Fault, isId: boolean): Unstorable {
  const { found, replaced } = WORDS[fault.kind];
  const remedy = isId
    ? (audience: Audience) =>
        `An id is never changed. Fix the row, or declare the field as ${spelling(audience, 'any')}, whose text holds every id.`
    : `Fix the row, or write ${replaced} instead with onUnstorable: "replace".`;
  const what = fault.kind === 'repeatedKey' ? `the key ${quote(fault.key)} twice` : found;
  const why = `which PostgreSQL cannot hold${fault.kind === 'infinite' ? ' before version 14' : ''}`;
  return new Unstorable(what, why, remedy, isId ? 'unstorableId' : undefined);
}

/** Such as "U+FFFD for a NUL character". */
export function describeReplacement({ kind }: Fault): string {
  return `${WORDS[kind].replaced} for ${WORDS[kind].found}`;
}
