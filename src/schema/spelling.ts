import type { Audience } from '../support/wording.js';

const SPELLINGS = {
  any: ['t.any()', '"any" (in a schema file: "type": "string", "metadata": { "tidemark": { "type": "any" } })'],
  rescued: ['t.rescued()', 'a rescued field (as "tidemark infer --rescue --json" prints it)'],
  string: ['t.string()', '"string"'],
  optional: ['.optional()', 'optional (in a schema file: "metadata": { "tidemark": { "optional": true } })'],
  nullable: ['.nullable()', '"nullable": true'],
  noCoercion: ['Remove coerce() from it', 'Give it "metadata": { "tidemark": { "coerce": false } } in a schema file'],
};

/** A type or a modifier as the reader of a message would write it: in code, or in a schema file. */
export function spelling({ isJob }: Audience, name: keyof typeof SPELLINGS): string {
  return SPELLINGS[name][Number(isJob)];
}
