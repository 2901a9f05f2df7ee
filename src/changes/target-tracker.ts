import { hash } from 'node:crypto';
import { HWMError, StrategyError } from '../support/errors.js';
import type { Log } from '../support/logger.js';
import { printable, quote } from '../support/text.js';
import { resetCall, type Audience, type Wording } from '../support/wording.js';
import { repairStep } from './remedies.js';
import type { TargetNote } from './state.js';

/** What a target says of itself before a window is written to it. */
export interface TargetFacts {
  readonly name: string;
  /** With the name, says where it is: its server and database, for example. */
  readonly place: string;
  /** Tells it from every other target, and from a later one of its name. Undefined if it does not exist. */
  readonly identity: string | undefined;
  /** False where `verify` cannot repair it, so that only a new copy makes it equal to its source. */
  readonly isRepairable?: boolean;
  hasRows(): Promise<boolean>;
  /** For a target that keeps its identity when it loses its rows. Asked for each window, and false where it cannot tell. */
  isKnownEmpty?(): Promise<boolean>;
}

/** Noted for a window that no writer took, so that a target added later is known to have missed it. */
const ELSEWHERE: TargetNote = { key: 'elsewhere' };

function keyOf({ place, name }: TargetFacts): string {
  return hash('sha256', JSON.stringify([place, name])).slice(0, 16);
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

  constructor(
    private readonly mark: string,
    private readonly logger: Log,
    /** The targets of earlier windows. */
    readonly known: readonly TargetNote[],
    /** Whether this window begins the first copy. */
    readonly beginsCopy: boolean,
    /** What the stream's record remembers to tell that a target has gone back in time. */
    readonly witnesses: Map<string, string> = new Map(),
  ) {}

  /** Throws if the target must not get this window. */
  async enter(target: TargetFacts, isReshaped: boolean = false): Promise<void> {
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
    const copyAgain = (audience: Audience): string => `copy everything again after ${resetCall(audience, this.mark)}`;
    const remedy = (audience: Audience): string => repairStep(audience, this.mark, [note]);
    const hasRows = async (): Promise<boolean> => identity !== undefined && (await target.hasRows());

    if (this.beginsCopy) {
      // A first copy delivers every row, so it does not matter what has happened to the target.
      if (wasFilled && (await target.isKnownEmpty?.())) this.setIdentity(key, undefined);
      if (earlier || !(await hasRows())) return;
      warn(
        'targetHasRows',
        (audience) =>
          `${name} has rows already, and the first copy of the mark ${mark} removes none. Those that the source lacks stay until ${remedy(audience)}. If another mark writes the same ids there, each deletes the other's rows: give each a target of its own.`,
      );
    } else if (!earlier) {
      if (this.known.length === 0) return;
      warn(
        'targetMissedWindows',
        (audience) =>
          `${name} has not had every window of the mark ${mark}, and gets only what changes from now on. Write each window to it, or give it a mark of its own. Repair it with ${remedy(audience)}.`,
      );
    } else if (wasFilled && !isSame(earlier)) {
      if (!(await hasRows())) {
        throw new HWMError(
          (audience) =>
            `${name} has vanished since rows of the mark ${mark} went into it, and would get only what changes from now on. Bring it back, or ${copyAgain(audience)}.`,
          { reason: 'targetVanished', facts },
        );
      }
      warn(
        'targetReplaced',
        (audience) =>
          `${name} has been replaced since rows of the mark ${mark} went into it. If it was dropped during a write, or is older than the mark, it lacks rows: repair it with ${remedy(audience)}.`,
      );
    } else if (wasFilled && (await target.isKnownEmpty?.())) {
      // No error, since an attempt that failed, or another worker, may have deleted the last rows with good reason.
      this.setIdentity(key, undefined);
      warn(
        'targetEmptied',
        (audience) =>
          `${name} has been emptied since rows of the mark ${mark} went into it, and gets only what changes from now on. Unless those rows have left the source too, ${copyAgain(audience)}.`,
      );
    }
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
