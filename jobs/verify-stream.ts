import { ConfigError } from '../src/support/errors.js';
import { plural, printable, quote, suggest } from '../src/support/text.js';
import { DigestSet } from '../src/targets/digest-set.js';
import type { VerifyResult } from '../src/verify/result.js';
import { verifyTarget } from '../src/verify/verify.js';
import type { JobVerifyOptions } from './options.js';
import type { StreamVerdict } from './results.js';
import { outcomeOf } from './run-stream.js';
import { withoutDeletes, type SharedTargets } from './shared-target.js';
import type { Stream } from './stream.js';

type Finding = Omit<StreamVerdict, 'name' | 'ok' | 'kind'>;

const NO_COUNTS = { rows: null, missing: null, different: null, extra: null, pending: null, repaired: null };

/** The streams with these names, in the order of the file. */
export function streamsNamed(streams: readonly Stream[], wanted: JobVerifyOptions['stream']): readonly Stream[] {
  if (wanted === undefined) return streams;
  const names = [wanted].flat();
  const known = streams.map(({ name }) => name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw new ConfigError(`The job has no stream ${quote(unknown)}. ${suggest(unknown, known)}`);
  return streams.filter(({ name }) => names.includes(name));
}

export async function verifyStream(
  stream: Stream,
  shared: SharedTargets,
  options: JobVerifyOptions,
): Promise<StreamVerdict> {
  const find = async (): Promise<{ finding: Finding }> => ({ finding: await findingOf(stream, shared, options) });
  const outcome = await outcomeOf(stream, find, options.signal);
  const finding = outcome.ok ? outcome.finding : uncompared('failed', outcome.error.message);
  return { name: stream.name, ok: finding.state === 'equal', kind: stream.kind, ...finding };
}

function uncompared(state: Finding['state'], problem: string): Finding {
  return { state, ...NO_COUNTS, examples: [], problem, notes: [] };
}

async function findingOf(stream: Stream, shared: SharedTargets, options: JobVerifyOptions): Promise<Finding> {
  const { signal, deleteExtra, onProgress } = options;
  const { reader, transform, target } = stream.open({ signal });
  if (!target.comparer) {
    const problem = `${printable(target.name)} is a folder, and only a collection or a table can be compared.`;
    return uncompared('notCompared', problem);
  }
  const compare = (repair: boolean | undefined, shows?: Parameters<typeof withoutDeletes>[1]): Promise<VerifyResult> =>
    verifyTarget(target, {
      reader,
      adapt: shows && ((comparer) => withoutDeletes(comparer, shows)),
      store: stream.mark === undefined ? undefined : stream.store,
      transform: transform && ((frame) => transform.apply(frame)),
      repair,
      deleteExtra: repair && deleteExtra,
      signal,
      onProgress: onProgress && ((progress) => onProgress({ stream: stream.name, ...progress })),
    });
  const partners = await shared.partnersOf(stream);
  if (partners.length === 0) return findingFrom(stream, await compare(options.repair), []);

  const foreignRows = new DigestSet();
  const isNobodys = shared.orphanTestFor(partners);
  let others = 0;
  let orphans = 0;
  const isShown = (key: string, isFullPass: boolean): boolean => {
    const isOrphan = isNobodys?.(key) ?? false;
    if (isFullPass && foreignRows.add(key)) {
      if (isOrphan) orphans++;
      else others++;
    }
    // A repair would keep trying to remove them.
    return isOrphan && !options.repair;
  };
  let result = await compare(options.repair, isShown);
  shared.noteForeignRows(stream, foreignRows);
  if (options.repair && orphans > 0) result = { ...(await compare(false, isNobodys)), repaired: result.repaired };

  const names = partners.map(({ name }) => quote(name)).join(', ');
  const notes = [
    `It shares ${printable(target.name)} with ${names}, so a repair deletes nothing there.`,
    isNobodys
      ? 'Only a row that none of these streams gives counts as extra.'
      : `${plural(others, 'row')} of the target may be theirs. Those are judged only with the last of these streams, when all are compared in one call.`,
  ];
  return findingFrom(stream, result, [notes.join(' ')], true);
}

function findingFrom(stream: Stream, result: VerifyResult, notes: string[], isShared: boolean = false): Finding {
  const { rows, missing, different, extra, pending, repaired } = result;
  // A row of a view may have no id, and JSON would leave the key out.
  const examples = result.examples.map(({ id = null, kind, paths }) => ({ id, kind, paths }));
  const wrong = missing + different + extra;
  const { kind } = stream;
  if (kind === 'snapshot' && wrong > 0)
    notes.push('It is copied by a snapshot, so this may only mean that the source has moved on since the last run.');
  if (kind === 'field' && extra > 0)
    notes.push('A mark on a field sees no deletes, so the extra rows may be documents that were deleted since.');
  if (isShared && extra > 0) notes.push('Delete the extra rows yourself, or give each stream a target of its own.');
  return {
    state: wrong > 0 ? 'different' : 'equal',
    ...{ rows, missing, different, extra, pending, repaired, examples },
    problem: wrong > 0 ? `${plural(wrong, 'row')} ${wrong === 1 ? 'is' : 'are'} wrong.` : null,
    notes,
  };
}
