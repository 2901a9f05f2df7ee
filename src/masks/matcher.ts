export type Action = 'drop' | 'hash';

/** The step of a path that stands for any number of fields, or none. */
export const ANY_DEPTH = '**';

export interface PathRule {
  readonly steps: readonly string[];
  readonly action: Action;
}

/** A rule, and how many of its steps have been matched. */
type Progress = readonly [rule: number, matched: number];

const DOT = 0x2e;

/** What rules can still do at one place of a document. Each state is made once, so that a walk only follows links. */
export class Matcher {
  /** What happens to the value at this place. */
  readonly action: Action | undefined;
  /** The names that bring a rule further. */
  readonly names: readonly string[];
  /** Those of `names` that a rule expects at this very place, and not at any depth. */
  readonly expectedNames: readonly string[];
  private readonly encodedNames: readonly Buffer[];
  /** The state after each name, and last after any other. Null stands where no rule goes on. */
  private readonly links: (Matcher | null | undefined)[];

  private constructor(
    private readonly rules: readonly PathRule[],
    private readonly progress: readonly Progress[],
    private readonly states: Map<string, Matcher>,
  ) {
    const actions = progress.filter(([rule, matched]) => matched === rules[rule].steps.length);
    this.action = (['drop', 'hash'] as const).find((action) => actions.some(([rule]) => rules[rule].action === action));
    const namesOf = (some: readonly Progress[]): string[] =>
      [...new Set(some.map(([rule, matched]) => rules[rule].steps[matched]))].filter(
        (step) => step !== undefined && step !== ANY_DEPTH,
      );
    this.names = namesOf(progress);
    this.expectedNames = namesOf(progress.filter(([rule, matched]) => rules[rule].steps[matched - 1] !== ANY_DEPTH));
    this.encodedNames = this.names.map((name) => Buffer.from(name));
    this.links = new Array<undefined>(this.names.length + 1).fill(undefined);
  }

  /** The state at the top of a document. */
  static of(rules: readonly PathRule[]): Matcher {
    const start = rules.flatMap((_, rule) => progressAt(rules, rule, 0));
    return new Matcher(rules, start, new Map());
  }

  /** The state in a field of any name that is not among `names`. */
  get other(): Matcher | null {
    return this.link(this.names.length);
  }

  /** The state in a field. A name with dots counts as the path that it spells, so a rule for a part of it holds too. */
  after(name: string): Matcher | null {
    const passed: (Matcher | null)[] = [this];
    for (const step of name.split('.')) passed.push(passed.at(-1)?.afterStep(step) ?? null);
    const withAction = (action: Action): Matcher | null | undefined =>
      passed.slice(1).find((state) => state?.action === action);
    return withAction('drop') ?? withAction('hash') ?? passed.at(-1)!;
  }

  /** As `after`, for the name that lies from `start` to `end`. */
  afterBytes(bytes: Buffer, start: number, end: number): Matcher | null {
    for (let at = start; at < end; at++) if (bytes[at] === DOT) return this.after(bytes.toString('utf8', start, end));
    const { encodedNames } = this;
    const size = end - start;
    let index = 0;
    for (; index < encodedNames.length; index++) {
      const name = encodedNames[index];
      if (name.length !== size) continue;
      let same = 0;
      while (same < size && name[same] === bytes[start + same]) same++;
      if (same === size) break;
    }
    return this.link(index);
  }

  private afterStep(step: string): Matcher | null {
    const index = this.names.indexOf(step);
    return index < 0 ? this.other : this.link(index);
  }

  private link(index: number): Matcher | null {
    const known = this.links[index];
    return known === undefined ? (this.links[index] = this.advance(this.names[index])) : known;
  }

  private advance(name: string | undefined): Matcher | null {
    const { rules, states } = this;
    const advanced = this.progress.flatMap(([rule, matched]) => {
      const step = rules[rule].steps[matched];
      if (step === ANY_DEPTH) return progressAt(rules, rule, matched);
      return step !== undefined && step === name ? progressAt(rules, rule, matched + 1) : [];
    });
    if (advanced.length === 0) return null;
    const distinct = new Map(advanced.map((progress) => [String(progress), progress]));
    const key = [...distinct.keys()].sort().join(' ');
    if (!states.has(key)) states.set(key, new Matcher(rules, [...distinct.values()], states));
    return states.get(key)!;
  }
}

/** A rule that has reached `**` has also passed it. */
function progressAt(rules: readonly PathRule[], rule: number, matched: number): Progress[] {
  const passed = rules[rule].steps[matched] === ANY_DEPTH ? progressAt(rules, rule, matched + 1) : [];
  return [[rule, matched], ...passed];
}
