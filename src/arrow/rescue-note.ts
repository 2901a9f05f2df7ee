import { hash } from 'node:crypto';

/** Marks the rescued field. Its `tidemark.type` stays `any`, which is what it holds. */
export const RESCUED_KEY = 'tidemark.rescued';

/** Names the columns that an original stands for, so that it cannot bring back one that was dropped from the table. */
export function rescueNoteFor(fields: readonly { readonly name: string }[]): string {
  return hash('sha256', JSON.stringify(fields.map(({ name }) => name))).slice(0, 16);
}
