import { isDeepStrictEqual } from 'node:util';
import type { FieldRulesNote, RecordFields } from '../hwm-store/stream-record.js';
import { Mask } from '../src/masks/mask.js';
import type { Schema } from '../src/schema/schema.js';
import { isFirstTime } from '../src/support/once.js';
import { listOf, plural, printable, quote } from '../src/support/text.js';
import { JOB, resyncCall } from '../src/support/wording.js';
import type { Comparer } from '../src/targets/comparison.js';
import type { FormerFields } from '../src/targets/destination.js';
import type { Target } from '../src/targets/target.js';
import { verifyTarget } from '../src/verify/verify.js';
import type { StreamVerdict } from './results.js';
import type { SharedTargets } from './shared-target.js';
import type { Pipeline, Stream } from './stream.js';
import type { Finding, Terms } from './verify-stream.js';

type OldValues = NonNullable<RecordFields['oldValues']>;

const NO_RULES: FieldRulesNote = { drop: [], hash: [], rename: {} };

function listed(paths: readonly string[]): string {
  return listOf(paths.map(quote), 10);
}

/** What `status` and a run say while a target has rows from before its rules. */
export function describeOldValues(stream: string, { paths }: OldValues): string {
  const exposed = paths.length > 0 ? `, and may show old values of ${listed(paths)}` : '';
  return `The fields or the hashKey of ${quote(stream)} have changed. Earlier rows stay as they were written${exposed}. Run ${resyncCall(JOB, stream)}.`;
}

function withChange(earlier: OldValues | undefined, from: FieldRulesNote, to: FieldRulesNote): OldValues {
  const dropped = to.drop.filter((path) => !from.drop.includes(path));
  const hashed = to.hash.filter((path) => !from.hash.includes(path) || from.keyCheck !== to.keyCheck);
  const isHidden = (path: string): boolean => to.drop.includes(path) || to.hash.includes(path);
  const paths = [...new Set([...(earlier?.paths ?? []), ...dropped, ...hashed])].filter(isHidden);
  return { at: new Date().toISOString(), paths };
}

/** An overwrite leaves no earlier row, unless the table keeps its history. */
function replacesAll({ isOverwrite, compactor }: Target): boolean {
  return isOverwrite === true && !compactor;
}

async function mayHaveRows(target: Target): Promise<boolean> {
  if (replacesAll(target)) return false;
  const facts = await target.describe(undefined);
  return facts.identity !== undefined && (target.compactor !== undefined || !(await facts.isKnownEmpty?.()));
}

/** Notes the rules that rows are about to be written by, and gives what earlier rules have left in the target. */
export async function noteRules(stream: Stream): Promise<OldValues | undefined> {
  const { record, rules = NO_RULES } = stream;
  const stored = await record.read();
  if (isDeepStrictEqual(stored.rules ?? NO_RULES, rules)) return stored.oldValues;
  const hasRows = await mayHaveRows(stream.open().target);
  let noted: OldValues | undefined;
  await record.update(({ rules: before = NO_RULES, oldValues, renamedTo = [] }) => {
    noted = hasRows ? withChange(oldValues, before, rules) : undefined;
    const names = [...new Set([...renamedTo, ...Object.values(before.rename)])];
    return { rules, oldValues: noted, renamedTo: hasRows && names.length > 0 ? names : undefined };
  });
  return noted;
}

/** A snapshot needs no store, unless it has rules that earlier rows may lack. */
function needsNoStore(stream: Stream): boolean {
  return stream.mark === undefined && (!stream.rules || replacesAll(stream.open().target));
}

/** Comes before a run's first write. */
export async function warnOfOldValues(stream: Stream): Promise<void> {
  const mayFail = needsNoStore(stream);
  const old = await noteRules(stream).catch((error) => (mayFail ? undefined : Promise.reject(error)));
  if (old && isFirstTime(stream, `old values ${old.at}`)) warn(stream, old);
}

/** The same warning for a dry run, which notes nothing. */
export async function previewOldValues(stream: Stream): Promise<void> {
  const { record, rules = NO_RULES } = stream;
  if (needsNoStore(stream)) return;
  const { rules: before = NO_RULES, oldValues } = await record.read();
  if (isDeepStrictEqual(before, rules)) return oldValues && warn(stream, oldValues);
  if (await mayHaveRows(stream.open().target)) warn(stream, withChange(oldValues, before, rules));
}

function warn(stream: Stream, old: OldValues): void {
  const facts = { stream: stream.name, paths: old.paths };
  stream.open().reading.connection.logger.warn(describeOldValues(stream.name, old), 'fieldsChanged', facts);
}

export interface ClearingTerms extends Pick<Terms, 'deleteExtra' | 'signal' | 'soleWriter'> {
  readonly shared: SharedTargets;
}

/** Ends a resync, which has rewritten the rows that the source has. It clears the others, or says where old values remain. */
export async function clearOldValues(stream: Stream, finding: Finding, terms: ClearingTerms): Promise<Finding> {
  const { oldValues: old, renamedTo = [] } = await stream.record.read();
  if (!old) return finding;
  const { target } = stream.open();
  const isExposed = old.paths.length > 0;
  let deleted = 0;
  const onDeleted = (rows: number): void => void (deleted += rows);
  const places = isExposed ? await stream.withSchema(() => clear(stream, old, renamedTo, terms, onDeleted)) : [];
  if (deleted > 0) finding = { ...finding, notes: [...finding.notes, `Deleted ${keptRows(deleted)}.`] };
  // Extra rows are among the places, or have been deleted.
  if (finding.different || finding.missing) places.push('the rows that are still wrong');
  if (places.length > 0) {
    const remain = `${remainIn(target, old)}: in ${places.join('; and in ')}.`;
    return { ...finding, problem: [finding.problem, isExposed && remain].filter(Boolean).join(' ') };
  }
  await stream.record.update(({ oldValues }) => (oldValues?.at === old.at ? { oldValues: undefined } : {}));
  if (!isExposed || !target.compactor) return finding;
  const purge = `The table's history still has old values of ${listed(old.paths)}. To erase them, run "tidemark compact <job file> --purge".`;
  return { ...finding, notes: [...finding.notes, purge] };
}

/** For a resync that has failed before it came to clear anything. */
export async function withOldValues(stream: Stream, verdict: StreamVerdict): Promise<StreamVerdict> {
  const { oldValues } = await stream.record.read().catch((): RecordFields => ({}));
  if (!oldValues?.paths.length) return verdict;
  return { ...verdict, problem: `${verdict.problem} ${remainIn(stream.open().target, oldValues)}.` };
}

function remainIn({ name }: Target, { paths }: OldValues): string {
  return `Old values of ${listed(paths)} may remain in ${printable(name)}`;
}

function keptRows(rows: number): string {
  return `${plural(rows, 'row')} whose ${rows === 1 ? 'document is' : 'documents are'} gone or malformed`;
}

/** Gives the places that may still have old values, each with its remedy. */
async function clear(
  stream: Stream,
  { paths }: OldValues,
  renamedTo: readonly string[],
  terms: ClearingTerms,
  onDeleted: (rows: number) => void,
): Promise<string[]> {
  const pipeline = stream.open({ signal: terms.signal });
  const { target, schema } = pipeline;
  const { drop, rename } = stream.rules!;
  const [partner] = await terms.shared.partnersOf(stream);
  if (partner) {
    const remedy = 'Give each stream a target of its own, remove the shared one, and resync';
    return [`what a resync leaves alone, since the stream ${quote(partner.name)} writes there too. ${remedy}`];
  }
  // A folder has been written anew.
  if (!target.comparer) return [];

  const dropped = paths.filter((path) => drop.includes(path));
  const moved = [...Object.keys(rename), ...renamedTo].filter((name) => !hasField(schema, name));
  const clearFields = async (fields: FormerFields): Promise<string[]> => {
    await terms.soleWriter?.confirm?.();
    return (await target.clearFields?.(schema, fields)) ?? [];
  };
  const places = await clearFields(droppedFields(dropped, rename));
  const isWholeField = (path: string): boolean => dropped.includes(path) && !/[.*]/.test(path);
  if (target.clearFields && moved.length === 0 && paths.every(isWholeField)) return places;

  const { rows, updated, deleted } = await findKept(stream, pipeline, paths, terms);
  onDeleted(deleted);
  // Under a former name, a kept row has its only copy of a field.
  if (rows === 0 && moved.length > 0)
    places.push(...(await clearFields({ names: moved, has: ([name]) => moved.includes(name) })));
  if (rows > 0) {
    const kept = keptRows(rows);
    places.push(`${kept}. Save what you need from there, mend what is malformed, and resync with --delete-extra`);
  }
  if (updated > 0) {
    const kept = `${plural(updated, 'row')} where operationType: update keeps what the source no longer gives`;
    places.push(`${kept}. Remove those values, or resync once with operationType: replace`);
  }
  return places;
}

function droppedFields(drop: readonly string[], rename: FieldRulesNote['rename']): FormerFields {
  const mask = new Mask({ drop });
  const sourceNames = new Map(Object.entries(rename).map(([from, to]) => [to, from]));
  return {
    names: drop.map((path) => path.replace(/^(\*\*\.)+/, '')).filter((name) => !name.includes('.')),
    has: ([first, ...rest]) => mask.actionAt([sourceNames.get(first) ?? first, ...rest].join('.')) !== undefined,
  };
}

function hasField({ fields }: Schema, name: string): boolean {
  return fields.some((field) => field.name === name);
}

/** Tells whether a path at which a row differs from its document may hold a value that one of `paths` hides. */
function exposureTest(stream: Stream, schema: Schema, paths: readonly string[]): (differing: string) => boolean {
  const rename = new Map(Object.entries(stream.rules!.rename));
  const rescued = schema.fields[schema.rescuedColumn]?.name;
  return (differing) => {
    const names = differing.split(/[.[\]"]+/).filter(Boolean);
    const [field] = names;
    const isWritten = hasField(schema, field);
    // A change stream writes every field of the schema, also one that the document lacks.
    if (isWritten && stream.kind === 'changes') return false;
    return paths.some((path) => {
      const steps = path.split('.');
      // A rescued document may have brought any field. The target itself has searched those for dropped ones.
      const mayLieInside = isWritten || (rescued !== undefined && stream.rules!.hash.includes(path));
      if (steps[0] === '**') return mayLieInside || names.includes(steps.at(-1)!);
      return field === (rename.get(steps[0]) ?? steps[0]) || field === rescued;
    });
  };
}

/**
 * Counts the `rows` that the source does not give, marked ones too, and those that were `updated` and keep an old value.
 * Under `deleteExtra` it deletes the former first.
 */
async function findKept(
  stream: Stream,
  { reader, transform, schema, target }: Pipeline,
  paths: readonly string[],
  { deleteExtra, signal, soleWriter }: ClearingTerms,
): Promise<{ rows: number; updated: number; deleted: number }> {
  const { onDelete, updates } = target.comparer!({ followsChanges: false, collation: undefined, signal });
  // A row whose delete is on its way is not kept, which only the mark can tell.
  const store = stream.kind === 'changes' && onDelete === 'delete' ? stream.store : undefined;
  const isExposed = exposureTest(stream, schema, paths);
  let [found, updated] = [0, 0];
  const comparer: Target['comparer'] = (given): Comparer => {
    const own = target.comparer!({ ...given, followsChanges: false, isStrict: true });
    return {
      ...own,
      onDelete: 'delete',
      async *compare(frame, options) {
        for await (const differences of own.compare(frame, options)) {
          const extra = differences.filter(({ kind }) => kind === 'extra');
          if (!options.only) found += extra.length;
          if (!options.only && updates) updated += differences.filter((row) => row.paths.some(isExposed)).length;
          yield extra;
        }
      },
      async repair(...what) {
        await soleWriter?.confirm?.();
        await own.repair(...what);
      },
    };
  };
  const { pending, repaired } = await verifyTarget(Object.assign(Object.create(target) as Target, { comparer }), {
    reader,
    transform: (frame) => transform!.apply(frame),
    store,
    isSoleWriter: !store,
    repair: deleteExtra,
    deleteExtra,
    signal,
  });
  // The result's `extra` leaves out the last good version of a malformed document.
  return { rows: found - pending - repaired, updated, deleted: repaired };
}
