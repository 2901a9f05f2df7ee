import type { DataType } from '../../schema/data-type.js';
import type { TableColumn } from './catalog.js';
import { scalarOf, type SentType } from './copy/column-types.js';

/** Plain text spells a string as `a`, and JSON text as `"a"`. In a column with both, equal ids would not match. */
type TextForm = 'plain text' | 'JSON text';

const LINE = /^tidemark writes (plain text|JSON text)$/m;

/** How values of this type are spelled in a column of text. */
export function textFormOf(type: DataType): TextForm {
  return scalarOf(type) ? 'plain text' : 'JSON text';
}

/** The line of a comment by which a column remembers its form. */
export function formLine(type: DataType): string {
  return `tidemark writes ${textFormOf(type)}`;
}

/** The form that the column holds, if values of this type would arrive in the other. */
export function clashingForm({ base, comment }: TableColumn, type: DataType): TextForm | undefined {
  if (base.isArray || !['text', 'varchar', 'citext'].includes(base.name) || type.shape.kind === 'null')
    return undefined;
  const held = LINE.exec(comment ?? '')?.[1] as TextForm | undefined;
  return held === textFormOf(type) ? undefined : held;
}

/** The comment of a column that is emptied and filled with values of this type. */
export function withForm({ comment }: TableColumn, type: DataType): string {
  return (comment ?? '').replace(LINE, formLine(type));
}

/** The comment of a column that gets the type `sent`. Undefined if it stays as it is. */
export function commentAfterRetyping({ comment }: TableColumn, type: DataType, sent: SentType): string | undefined {
  const others = comment ? comment.split('\n').filter((line) => !LINE.test(line)) : [];
  const text = [...others, ...(sent.name === 'text' && !sent.isArray ? [formLine(type)] : [])].join('\n');
  return text === (comment ?? '') ? undefined : text;
}
