import { hash } from 'node:crypto';
import type { RawDocuments } from '../bson/documents.js';
import { keyOfDocument, type IdKey } from '../bson/ids.js';
import { HWMError, StrategyError } from '../support/errors.js';
import type { Log } from '../support/logger.js';
import { isFirstTime } from '../support/once.js';
import { printable, quote } from '../support/text.js';
import type { Audience, Wording } from '../support/wording.js';
import { repairStep } from './remedies.js';
import { packSample, unpackSample } from './row-sample.js';
import type { TargetNote } from './state.js';
import { describeLoss, type Loss, type TargetLoss } from './target-loss.js';

/** What a target says of itself before a window is written to it. */
export interface TargetFacts {
  readonly name: string;
  /** With the name, says where it is: its server and database, for example. */
  readonly place: string;
  /** Tells it from every other target, and from a later one of its name. Undefined if it does not exist. */
  readonly identity: string | undefined;
  /** False where `verify` cannot repair it, so that only a new copy makes it equal to its source. */
  readonly isRepairable?: boolean;
  /** For a target where each window costs much: a follower's `intervalMs`, unless that is set. */
  readonly intervalMs?: number;
  hasRows(): Promise<boolean>;
  /** For a target that keeps its identity when it loses its rows. Asked for each window, and false where it cannot tell. */
  isKnownEmpty?(): Promise<boolean>;
  /** For a witness that the next write would make hold again. Undefined if it holds, or if that cannot be told. */
  lossSince?(witness: string): Promise<Loss | undefined>;
}

/** What tells that a target still has what was written to it. One that is absent says nothing. */
export interface TargetWitnesses {
  /** The destination's own. */
  readonly own: string | undefined;
  /** A packed `RowSample`. */
  readonly sample: string | undefined;
}

export interface TrackerOptions {
  /** What the stream's record keeps. The tracker changes it. */
  readonly witnesses?: Map<string, string>;
  /** The same for all attempts at a window. */
  readonly runner?: object;
  /** Of the reader's query and schema. */
  readonly readerHash?: string;
  /** False for all parts of a window but one, since a target has one sample. */
  readonly takesSample?: boolean;
  /** The error to throw if the store has gone back in time too. Its older mark then fits the target. */
  restoreOfStore?(): Promise<Error | undefined>;
  /** For a worker, which leaves the warning to its coordinator. */
  onLoss?(loss: TargetLoss): void;
  /** Is told of each loss before the mark moves on. True if it will be mended, so that it needs no warning. */
  readonly noteLoss?: ((loss: TargetLoss) => Promise<boolean>) | undefined;
  /** Called before that is thrown. */
  onVanished?(loss: TargetLoss): void;
}

/** The starts of the witnesses' keys, which end with the target's identity. */
const OWN = 'target ';
const SAMPLE = 'sample ';
const IDS_PER_REPLY = 8;

/** Noted for a window that no writer took, so that a target added later is known to have missed it. */
const ELSEWHERE: TargetNote = { key: 'elsewhere' };

function keyOf({ place, name }: TargetFacts): string {
  return hash('sha256', JSON.stringify([place, name])).slice(0, 16);
}

/** What a mark is to remember of a target that is level with it. */
export function noteFor(target: TargetFacts, isFilled: boolean): TargetNote {
  const { identity, isRepairable = true } = target;
  return { key: keyOf(target), identity: isFilled ? identity : undefined, isUnrepairable: !isRepairable || undefined };
}

/** The key of a target's sample among the witnesses. */
export function sampleKeyOf({ identity }: TargetNote): string {
  return SAMPLE + identity;
}

/** Whether a mark's rows reach this target in another shape than the reader's. Rows that no writer took may have any. */
export function isReshapedFor(target: TargetFacts, notes: readonly TargetNote[]): boolean {
  const key = keyOf(target);
  const isSame = (note: TargetNote): boolean =>
    note.key === key || (!!note.identity && note.identity === target.identity);
  return notes.some((note) => note.key === ELSEWHERE.key || (note.isReshaped === true && isSame(note)));
}

/** Tracks the targets of a window. A mark remembers only those that got every window. */
export class TargetTracker {
  /** The targets of this window. */
  readonly notes: TargetNote[] = [];
  /** Whether a target that does not get this window falls behind. */
  hasContent = false;
  /** As a target of this window asks for it. */
  intervalMs: number | undefined;
  /** In a window of the first copy: a few of the ids that have been read. */
  readonly copiedIds = new Set<IdKey>();
  readonly witnesses: Map<string, string>;
  readonly readerHash: string;
  readonly takesSample: boolean;
  /** By key, the targets that rows of earlier windows went into. */
  private readonly filled = new Set<string>();
  /** By key, those whose loss has been named. */
  private readonly lost = new Set<string>();

  constructor(
    private readonly mark: string,
    private readonly logger: Log,
    /** The targets of earlier windows. */
    readonly known: readonly TargetNote[],
    /** Whether this window begins the first copy. */
    readonly beginsCopy: boolean,
    private readonly options: TrackerOptions = {},
  ) {
    this.witnesses = options.witnesses ?? new Map();
    this.readerHash = options.readerHash ?? '';
    this.takesSample = options.takesSample ?? true;
  }

  /**
   * Throws if the target must not get this window. For one that has been replaced, it gives the sample of the earlier
   * one, if there is any. The caller must then note `targetReplaced`, unless those rows agree.
   */
  async enter(target: TargetFacts, isReshaped: boolean = false): Promise<string | undefined> {
    const { identity, isRepairable = true } = target;
    const key = keyOf(target);
    const name = printable(target.name);
    const mark = quote(this.mark);
    const facts = { target: target.name, mark: this.mark };
    const warn = (reason: string, message: Wording): void => this.logger.warn(message, reason, facts);
    const isSame = (note: TargetNote): boolean => identity !== undefined && note.identity === identity;
    if (this.notes.some((note) => note.key === key || isSame(note))) {
      throw new StrategyError(
        `One window of the mark ${mark} is written to ${name} twice, and each write would delete the rows that only the other has. Write it once, with one filter.`,
        { reason: 'windowWrittenTwice', facts },
      );
    }
    const earlier = this.known.find(isSame) ?? this.known.find((note) => note.key === key);
    const wasFilled = earlier?.identity !== undefined;
    const note: TargetNote = {
      key,
      identity: wasFilled ? identity : undefined,
      isReshaped: isReshaped || undefined,
      isUnrepairable: !isRepairable || undefined,
    };
    this.notes.push(note);
    this.intervalMs ??= target.intervalMs;
    if (wasFilled) this.filled.add(key);
    const remedy = (audience: Audience): string => repairStep(audience, this.mark, [note]);
    const hasRows = async (): Promise<boolean> => identity !== undefined && (await target.hasRows());

    if (this.beginsCopy) {
      // A first copy delivers every row, so it does not matter what has happened to the target.
      if (wasFilled && (await target.isKnownEmpty?.())) this.setIdentity(key, undefined);
      const isOccupied = !earlier && (await hasRows());
      // A later attempt finds the rows of the first.
      if (!isFirstTime(this.options.runner ?? this, `copy ${mark} ${key}`) || !isOccupied) return undefined;
      warn(
        'targetHasRows',
        (audience) =>
          `${name} has rows already. The first copy of the mark ${mark} ${isRepairable ? 'replaces' : 'adds newer versions of'} those with an id of its source, and removes none. If they come from another database or mark, stop and give each a target of its own: the two ${isRepairable ? 'overwrite' : 'hide'} and delete each other's rows wherever their ids are equal, whatever the marks are called${isRepairable ? ", and a repair for one can remove the other's" : ''}. Otherwise, rows that the source lacks stay until ${remedy(audience)}.`,
      );
    } else if (!earlier) {
      if (this.known.length === 0) return undefined;
      warn(
        'targetMissedWindows',
        (audience) =>
          `${name} has not had every window of the mark ${mark}, and gets only what changes from now on. Write each window to it, or give it a mark of its own. Repair it with ${remedy(audience)}.`,
      );
    } else if (wasFilled && !isSame(earlier)) {
      const { sample } = this.witnessesOf(earlier);
      if (!(await hasRows())) await this.noteLoss(target, 'targetVanished');
      else if (sample === undefined) await this.noteLoss(target, 'targetReplaced');
      this.setWitnesses(earlier, { own: undefined, sample: undefined });
      return sample;
    } else if (wasFilled && (await target.isKnownEmpty?.())) {
      // No error, since an attempt that failed, or another worker, may have deleted the last rows with good reason.
      this.setIdentity(key, undefined);
      await this.noteLoss(target, 'targetEmptied');
    } else {
      const { own } = this.witnessesOf(target);
      const loss = own === undefined ? undefined : await target.lossSince?.(own);
      if (loss) await this.noteLoss(target, loss);
    }
    return undefined;
  }

  /** Names a loss, once, and forgets the witnesses that it has disproved. */
  async noteLoss(target: TargetFacts, reason: Loss): Promise<void> {
    const key = keyOf(target);
    // A table that our own deletes have left empty has nothing to lose.
    if (reason === 'targetEmptied' && !this.filled.has(key)) return;
    await this.raise({ reason, target: target.name, note: this.notes.find((note) => note.key === key)! });
    this.setWitnesses(target, { own: undefined, sample: undefined });
  }

  /** Every loss passes through here, also one that a worker has found. Only a target that has vanished is an error. */
  async raise(loss: TargetLoss): Promise<void> {
    const { mark, options } = this;
    const { reason, target, note } = loss;
    const restore = await options.restoreOfStore?.();
    if (restore) throw restore;
    if (reason === 'targetVanished') {
      options.onVanished?.(loss);
      await options.noteLoss?.(loss);
      throw new HWMError(describeLoss(loss, mark), { reason, facts: { target, mark } });
    }
    if (this.lost.has(note.key)) return;
    this.lost.add(note.key);
    if (options.onLoss) options.onLoss(loss);
    else await this.report(loss);
  }

  async report(loss: TargetLoss): Promise<void> {
    if (await this.options.noteLoss?.(loss)) return;
    this.logger.warn(describeLoss(loss, this.mark), loss.reason, { target: loss.target, mark: this.mark });
  }

  /** A copy whose findings count only once they are adopted. */
  draft(): { readonly draft: TargetTracker; readonly losses: readonly TargetLoss[] } {
    const losses: TargetLoss[] = [];
    const onLoss = (loss: TargetLoss): void => void losses.push(loss);
    const options = { witnesses: new Map(this.witnesses), readerHash: this.readerHash, onLoss, onVanished: onLoss };
    return { draft: new TargetTracker(this.mark, this.logger, this.known, false, options), losses };
  }

  async adopt(draft: TargetTracker, losses: readonly TargetLoss[]): Promise<void> {
    for (const loss of losses) await this.raise(loss);
    this.add(draft.notes);
    this.witnesses.clear();
    this.changeWitnesses(Object.fromEntries(draft.witnesses));
  }

  witnessesOf({ identity }: Pick<TargetNote, 'identity'>): TargetWitnesses {
    return { own: this.witnesses.get(OWN + identity), sample: this.witnesses.get(SAMPLE + identity) };
  }

  setWitnesses({ identity }: Pick<TargetNote, 'identity'>, { own, sample }: TargetWitnesses): void {
    this.changeWitnesses({ [OWN + identity]: own ?? null, [SAMPLE + identity]: sample ?? null });
  }

  /** Null removes one. */
  changeWitnesses(changes: Readonly<Record<string, string | null>>): void {
    for (const [key, value] of Object.entries(changes)) {
      if (value === null) this.witnesses.delete(key);
      else this.witnesses.set(key, value);
    }
  }

  /** Those that a worker needs. A sample goes without the window's `ids`, which other workers may be writing. */
  witnessesForWorker(ids: ReadonlySet<IdKey>, takesSample: boolean): Record<string, string> {
    const given: Record<string, string> = {};
    for (const [key, value] of this.witnesses) {
      const sample = takesSample && key.startsWith(SAMPLE) && unpackSample(value, ids);
      if (sample) given[key] = packSample(sample);
      else if (key.startsWith(OWN)) given[key] = value;
    }
    return given;
  }

  noteCopied({ input, starts }: RawDocuments): void {
    const step = Math.ceil(starts.length / IDS_PER_REPLY);
    for (let i = (starts.length - 1) % step; i < starts.length; i += step)
      this.copiedIds.add(keyOfDocument(input, starts[i]));
  }

  /** Notes that rows have gone into a target. */
  noteFilled(target: TargetFacts): void {
    this.add([{ key: keyOf(target), identity: target.identity }]);
  }

  /** To be called when a window has only deleted rows, so that an empty target is no surprise to the next. */
  async noteShrunk(target: TargetFacts): Promise<void> {
    if (await target.isKnownEmpty?.()) this.setIdentity(keyOf(target), undefined);
  }

  /** Takes notes, also those that a worker has made of its part of the window. */
  add(notes: readonly TargetNote[]): void {
    for (const note of notes) {
      if (!this.notes.some(({ key }) => key === note.key)) this.notes.push(note);
      else if (note.identity !== undefined) this.setIdentity(note.key, note.identity);
    }
  }

  /** What the mark is to remember after this window. It forgets a target that has fallen behind. */
  merged(): TargetNote[] {
    // No target can be behind before anything has been delivered.
    if (!this.hasContent && this.known.length === 0) return [];
    if (this.hasContent && this.notes.length === 0) return [ELSEWHERE];
    const isRenewed = (old: TargetNote): boolean =>
      this.notes.some(({ key, identity }) => key === old.key || (identity !== undefined && identity === old.identity));
    const kept = this.hasContent ? [] : this.known.filter((old) => !isRenewed(old));
    return [...kept, ...this.notes].sort((a, b) => (a.key < b.key ? -1 : 1));
  }

  private setIdentity(key: string, identity: string | undefined): void {
    const index = this.notes.findIndex((note) => note.key === key);
    if (index >= 0) this.notes[index] = { ...this.notes[index], identity };
  }
}
