import { createHmac } from 'node:crypto';
import type { FieldRulesNote } from '../hwm-store/stream-record.js';
import { renamedSchema } from '../src/batch/shaping.js';
import { isHashKey } from '../src/masks/hash.js';
import { Mask } from '../src/masks/mask.js';
import { checkPath, findPath, pathsOf, positionFault } from '../src/masks/paths.js';
import { withLearned } from '../src/schema/learned.js';
import type { Schema } from '../src/schema/schema.js';
import type { Log } from '../src/support/logger.js';
import { isObject } from '../src/support/options.js';
import { listOf, nearestTo, quote } from '../src/support/text.js';
import { looksSecret } from './init/secrets.js';
import type { JobFile } from './job-file.js';
import type { FieldsSection, JobSection, StreamSection } from './job-schema.js';
import type { Stream, Transform } from './stream.js';

/** The rules of a stream and of the defaults, together. */
export function transformOf(section: StreamSection, declared: Schema, file: JobFile): Transform | undefined {
  const { root, places } = file;
  const lists = [root.defaults?.fields, section.fields].filter((fields) => fields !== undefined);
  const hidden = { drop: new Set<string>(), hash: new Set<string>() };
  const renames = new Map<string, string>();
  for (const fields of lists) {
    for (const [path, rule] of Object.entries(fields)) {
      places.check(fields, () => checkPath(path), path);
      const fault = faultOf(path, rule, root) ?? clashOf(path, rule, section, declared, root);
      if (fault) throw places.refusal(fields, path, fault);
      if (typeof rule === 'string') hidden[rule].add(path);
      else renames.set(path, rule.rename);
    }
  }
  const drop = [...hidden.drop].sort();
  const hash = [...hidden.hash].filter((path) => !hidden.drop.has(path)).sort();
  if (drop.length + hash.length + renames.size === 0) return undefined;

  const key = hash.length > 0 ? root.hashKey : undefined;
  const mask = drop.length + hash.length > 0 ? new Mask({ drop, hash, key }) : undefined;
  const rename = Object.fromEntries([...renames].sort(([a], [b]) => (a < b ? -1 : 1)));
  // It tells keys apart, and gives away no more than any hashed value does.
  const keyCheck = key && createHmac('sha256', key).update('\0key check').digest('hex').slice(0, 16);
  const rules: FieldRulesNote = { drop, hash, rename, ...(keyCheck && { keyCheck }) };
  const transform: Transform = {
    rules,
    mask,
    schemaOf: (read) => (renames.size > 0 ? renamedSchema(read, rename, true) : read),
    apply: (frame) => (renames.size > 0 ? frame.renameAny(rename) : frame),
  };
  places.check(lists.at(-1)!, () => transform.schemaOf(mask?.schemaOf(declared) ?? declared));
  return transform;
}

function faultOf(path: string, rule: unknown, { hashKey }: JobSection): string | undefined {
  if (rule === 'drop') return undefined;
  if (rule === 'hash') {
    if (isHashKey.test(hashKey)) return undefined;
    return `the job has ${hashKey === undefined ? 'no' : 'too short a'} hashKey to hash ${quote(path)} with. Write "hashKey: \${HASH_KEY}" at its top, and set that variable to a secret of 16 characters or more.`;
  }
  if (!isObject(rule) || Object.keys(rule).join() !== 'rename' || typeof rule.rename !== 'string' || !rule.rename)
    return `${quote(path)} has an unknown rule. Write drop, hash or { rename: <the new name> }.`;
  if (path.includes('.')) return `${quote(path)} cannot be renamed, since rename is for fields at the top level.`;
  return undefined;
}

/** Rows are found by their `_id`, and a mark stores the value of its field. */
function clashOf(
  path: string,
  rule: FieldsSection[string],
  { reader }: StreamSection,
  declared: Schema,
  { hashKey: key }: JobSection,
): string | undefined {
  const mask = typeof rule === 'string' ? new Mask({ [rule]: [path], key }) : undefined;
  const reaches = (field: string): boolean =>
    mask ? mask.actionAt(field) !== undefined : field.split('.')[0] === path;
  const subject = `the rule for ${quote(path)} would change`;
  const source = quote(reader.source);
  if (reaches('_id') || mask?.changesId(declared) || (typeof rule === 'object' && rule.rename === '_id'))
    return `${subject} the _id of ${source}, by which its rows are found. Remove the rule, or narrow its path.`;
  const marked = reader.hwm?.expression;
  if (marked === undefined || !reaches(marked)) return undefined;
  return `${subject} ${quote(marked)}, which the mark of ${source} follows. Remove the rule, or follow another field.`;
}

/** Warns of the rules whose path none of the schemas has, since a misspelt one hides nothing. */
export class UnknownPaths {
  private readonly open: { fields: FieldsSection; declared: ReadonlyMap<Stream, Schema> }[] = [];

  constructor(private readonly file: JobFile) {}

  /** Loading a job connects to nothing, so a path that a stream may have learned waits for `checkLearned`. */
  check(fields: FieldsSection | undefined, declared: ReadonlyMap<Stream, Schema>): void {
    if (!fields || declared.size === 0) return;
    const found = unknownIn(fields, [...declared.values()]);
    if (!found) return;
    if ([...declared.keys()].some(({ policy }) => policy.evolves)) this.open.push({ fields, declared });
    else this.file.places.warnAbout(fields, found.path, found.message, 'unknownPath');
  }

  async checkLearned(log: Log): Promise<void> {
    const grown = async ([{ policy, record }, schema]: [Stream, Schema]): Promise<Schema> => {
      // The work that follows reports a store that fails.
      const stored = policy.evolves ? await record.read().catch(() => undefined) : undefined;
      return withLearned(schema, stored?.learned);
    };
    const checks = this.open.splice(0).map(async ({ fields, declared }) => {
      const found = unknownIn(fields, await Promise.all([...declared].map(grown)));
      if (found) this.file.places.logAbout(log, fields, found.path, found.message, 'unknownPath');
    });
    await Promise.all(checks);
  }
}

/** One message for all unknown paths, since a line shows only one, and the first of them. */
function unknownIn(fields: FieldsSection, schemas: readonly Schema[]): { path: string; message: string } | undefined {
  const known = [...new Set(schemas.flatMap((schema) => pathsOf(schema)))];
  const lettersOf = (path: string): string => path.split('.').at(-1)!.toLowerCase().replace(/[ _-]/g, '');
  // Any name may lie at some depth of an `any`. That excuses only a secret's usual name, with no field named like it.
  const mayLieDeep = (path: string): boolean =>
    looksSecret(path) && !known.some((each) => lettersOf(each).includes(lettersOf(path)));
  const isKnown = (path: string): boolean =>
    schemas.some((schema) => {
      const reach = findPath(schema, path);
      if (reach !== 'open') return reach === 'field';
      return path.includes('**') ? mayLieDeep(path) : !positionFault(schema, path);
    });
  const unknown = Object.keys(fields).filter((path) => !isKnown(path));
  if (unknown.length === 0) return undefined;
  const atAnyDepth = [...new Set(known.map((path) => `**.${path.split('.').at(-1)}`))];
  const hint = (path: string, choices: readonly string[]): string => {
    const nearest = nearestTo(path, choices);
    if (nearest !== undefined) return `Did you mean ${quote(nearest)}?`;
    return `Check its spelling against ${listOf(choices.map(quote), 5)}.`;
  };
  const faults = unknown.map(
    (path) =>
      schemas.map((schema) => positionFault(schema, path)).find(Boolean) ??
      `${schemas.length > 1 ? 'No schema has a' : 'The schema has no'} field ${quote(path)}, so its rule may do nothing. ${hint(path, path.startsWith('**') ? atAnyDepth : known)}`,
  );
  return { path: unknown[0], message: faults.join(' ') };
}

/** Whether a stream drops or hashes a field that the defaults would let through. */
export function masksMore({ fields = {} }: StreamSection, { defaults }: JobSection): boolean {
  const shared = defaults?.fields ?? {};
  return Object.entries(fields).some(
    ([path, rule]) => typeof rule === 'string' && shared[path] !== rule && shared[path] !== 'drop',
  );
}
