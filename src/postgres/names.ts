import { ConfigError } from '../support/errors.js';
import { quote } from '../support/text.js';

/** The most bytes in a name. The server cuts a longer one without a word. */
export const NAME_BYTES = 63;

export interface TableName {
  /** Undefined leaves the choice to the search path. */
  readonly schema: string | undefined;
  readonly table: string;
}

const PART = String.raw`"(?:[^"\0]|"")+"|[^."\0][^.\0]*`;
const TABLE_NAME = new RegExp(String.raw`^(?:(${PART})\.)?(${PART})$`);

/** A name as SQL, whatever it holds. */
export function identifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** A statement that takes no parameters needs its text inline. This form means the same under every setting. */
export function literal(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`;
}

export function qualified({ schema, table }: TableName): string {
  return schema === undefined ? identifier(table) : `${identifier(schema)}.${identifier(table)}`;
}

/** Reads `table` or `schema.table`. Letter case is kept, and a part that holds a dot stands in double quotes. */
export function parseTableName(text: string, owner: string): TableName {
  const found = TABLE_NAME.exec(text);
  if (!found) {
    throw new ConfigError(
      `${owner}: ${quote(text)} cannot name a table. Write table or schema.table, with double quotes around a part that holds a dot.`,
    );
  }
  const bare = (part: string): string => (part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : part);
  return { schema: found[1] && bare(found[1]), table: bare(found[2]) };
}
