import { hash } from 'node:crypto';
import { HWMError, StrategyError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';
import { printable, quote } from '../support/text.js';
import type { TargetNote } from './state.js';

/** What a target says of itself before a window is written to it. */
export interface TargetFacts {
  readonly name: string;
  /** With the name, says where it is: its server and database, for example. */
  readonly place: string;
  /** Tells it from every other target, and from a later one of its name. Undefined if it does not exist. */
  readonly identity: string | undefined;
  /** How to bring it level with its source, where that is not `verify --repair`. It follows "until" or "with". */
  readonly remedy?: string;
  hasRows(): Promise<boolean>;
}

function keyOf({ place, name }: TargetFacts): string {
  return hash('sha256', JSON.stringify([place, name])).slice(0, 16);
}

/** A window's record of its targets. A mark vouches only for those that got every window. */
export class TargetBook {
  /** The targets of this window. */
  readonly notes: TargetNote[] = [];

  constructor(
    private readonly mark: string,
    private readonly logger: Logger,
    /** The targets of earlier windows. */
    readonly known: readonly TargetNote[],
    /** Whether this window begins the first copy. */
    readonly beginsCopy: boolean,
  ) {}

  /** Throws if the target must not get this window. */
  async enter(target: TargetFacts): Promise<void> {
    const { identity, remedy = '"tidemark verify --repair"' } = target;
    const [key, name, mark] = [keyOf(target), printable(target.name), quote(this.mark)];
    const isSame = (note: TargetNote): boolean => identity !== undefined && note.identity === identity;
    if (this.notes.some((note) => note.key === key || isSame(note))) {
      throw new StrategyError(
        `One window of the mark ${mark} is written to ${name} twice, and each write would delete the rows that only the other has. Write it once, with one filter.`,
      );
    }
    const earlier = this.known.find(isSame) ?? this.known.find((note) => note.key === key);
    this.notes.push({ key, identity: earlier?.identity && identity });
    if (earlier?.identity !== undefined && !isSame(earlier)) {
      if (identity === undefined || !(await target.hasRows())) {
        throw new HWMError(
          `${name} has vanished since rows of the mark ${mark} went into it, and would get only what changes from now on. Bring it back, or copy everything again after "tidemark hwm reset" or store.reset(${mark}).`,
        );
      }
      this.logger.warn(
        `${name} has been replaced since rows of the mark ${mark} went into it. If it is older than the mark, mend it with ${remedy}.`,
      );
    } else if (!earlier && this.beginsCopy) {
      if (identity === undefined || !(await target.hasRows())) return;
      this.logger.warn(
        `${name} has rows already, and the first copy of the mark ${mark} removes none. Those that the source lacks stay until ${remedy}.`,
      );
    } else if (!earlier && this.known.length > 0) {
      this.logger.warn(
        `${name} is new to the mark ${mark}, and gets only what changes from now on. Give it a mark of its own, or fill it with ${remedy}.`,
      );
    }
  }

  /** Notes that rows have gone into a target. */
  noteFilled(target: TargetFacts): void {
    this.add([{ key: keyOf(target), identity: target.identity }]);
  }

  /** Takes notes, also those that a worker has made of its part of the window. */
  add(notes: readonly TargetNote[]): void {
    for (const note of notes) {
      const index = this.notes.findIndex(({ key }) => key === note.key);
      if (index < 0) this.notes.push(note);
      else if (note.identity !== undefined) this.notes[index] = note;
    }
  }

  /** What the mark is to remember after this window. */
  merged(): TargetNote[] {
    const isRenewed = (old: TargetNote): boolean =>
      this.notes.some(({ key, identity }) => key === old.key || (identity !== undefined && identity === old.identity));
    return [...this.known.filter((old) => !isRenewed(old)), ...this.notes].sort((a, b) => (a.key < b.key ? -1 : 1));
  }
}
