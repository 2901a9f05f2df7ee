import { documentEnd, type RawDocuments } from '../bson/documents.js';
import { keyOfDocument } from '../bson/ids.js';
import { Tag } from '../bson/tags.js';
import type { Field } from '../schema/data-type.js';
import { Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { printable } from '../support/text.js';
import { Hasher, isHashKey, MIN_KEY_LENGTH } from './hash.js';
import { maskedSchema } from './masked-type.js';
import { Matcher, type Action } from './matcher.js';
import { checkPath, findPath, reachIn } from './paths.js';
import { Rewriter } from './rewriter.js';

export interface MaskRules {
  readonly drop?: readonly string[];
  readonly hash?: readonly string[];
  readonly key?: string;
}

/** Drops and hashes the values at some paths. It works on BSON, so it needs no schema and misses nothing outside one. */
export class Mask {
  readonly drop: readonly string[];
  readonly hash: readonly string[];
  private readonly paths: readonly string[];
  private readonly root: Matcher;
  private readonly hasher: Hasher | undefined;

  constructor({ drop = [], hash = [], key }: MaskRules) {
    this.drop = drop;
    this.hash = hash;
    this.paths = [...drop, ...hash];
    for (const path of this.paths) checkPath(path);
    if (hash.length > 0 && !isHashKey.test(key)) {
      throw new ConfigError(
        `A hash needs a key of ${MIN_KEY_LENGTH} characters or more. Make one with "openssl rand -hex 32", and keep it secret.`,
      );
    }
    this.hasher = hash.length > 0 ? new Hasher(key!) : undefined;
    this.root = Matcher.of(
      this.paths.map((path, i) => ({ steps: path.split('.'), action: i < drop.length ? 'drop' : 'hash' })),
    );
  }

  /** The schema of the masked documents. Masking it again changes nothing. */
  schemaOf(schema: Schema): Schema {
    return maskedSchema(schema, this.root);
  }

  /** What happens to the field at a path, by a rule for itself or for a field around it. */
  actionAt(path: string): Action | undefined {
    return this.root.after(path)?.action;
  }

  /** Whether a rule may match in this top-level field. */
  reaches({ name, type }: Field): boolean {
    return reachIn(type, this.root.after(name)) !== undefined;
  }

  /** Whether a rule names `_id`, or a part of it. */
  changesId({ fields }: Schema): boolean {
    const id = new Schema(fields.filter(({ name }) => name === '_id'));
    return this.paths.some((path) => path.split('.')[0] === '_id' || findPath(id, path) === 'field');
  }

  /** Gives the same object if no rule matches. */
  apply(documents: RawDocuments): RawDocuments {
    const { input, starts } = documents;
    const size = starts.reduce((sum, start) => sum + documentEnd(input, start) - start, 0);
    const capacity = size + starts.length * (this.hasher ? 80 : 8) + 1;
    return new Rewriter(input, this.hasher, capacity).rewrite(starts, this.root) ?? documents;
  }

  /** As `apply`, where rows are found by their ids. Only the documents can show what `**` finds in an id. */
  applyKeepingIds(documents: RawDocuments, source: string): RawDocuments {
    const masked = this.apply(documents);
    const inId = this.root.after('_id');
    if (masked === documents || !inId) return masked;
    const { input } = documents;
    const isKept = (start: number, i: number): boolean =>
      (!inId.action && input.field(start, '_id')?.tag === Tag.ObjectId) ||
      keyOfDocument(input, start) === keyOfDocument(masked.input, masked.starts[i]);
    if (documents.starts.every(isKept)) return masked;
    throw new ConfigError(
      `${printable(source)}: a rule to drop or hash matches a part of a document's _id, by which its row is found. Give the rule a path that leaves _id out.`,
      { reason: 'idChanged' },
    );
  }
}
