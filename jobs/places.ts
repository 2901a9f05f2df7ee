import { ConfigError } from '../src/support/errors.js';
import type { Fields } from '../src/support/objects.js';

interface Key {
  readonly name: string;
  readonly line: number;
  readonly value: unknown;
}

interface Section {
  readonly line: number;
  readonly keys: ReadonlyMap<string, number>;
}

const MAX_WARNINGS = 10;

/** Where each part of a job stands in its file, so that an error starts with "file:line: ". */
export class Places {
  readonly #sections = new WeakMap<object, Section>();
  readonly #placed = new WeakSet<Error>();
  readonly #doubts = new Map<number, string>();

  constructor(private readonly path: string) {}

  /** Notes the line of a mapping or a list, and of each of its keys or items. */
  note(section: object, line: number, keys: ReadonlyMap<string, number>): void {
    this.#sections.set(section, { line, keys });
  }

  /** `own`, with the keys of `shared` that it lacks, and then `changes`. Each key keeps the line on which it was written. */
  merge<Part extends object>(own: Part, shared: object, changes: Partial<Part> = {}, keys = Object.keys(shared)): Part {
    const taken = Object.entries(shared).filter(([key]) => keys.includes(key) && !Object.hasOwn(own, key));
    const merged = { ...own, ...Object.fromEntries(taken), ...changes };
    const lines = Object.keys(merged).map(
      (key) => [key, this.#lineOf(Object.hasOwn(own, key) ? own : shared, key)!] as const,
    );
    this.note(merged, this.#lineOf(own, undefined)!, new Map(lines));
    return merged;
  }

  /** Notes that a line may not mean what it seems to. That is a warning, or part of the refusal if the line has a fault. */
  warnAt(line: number, warnAt: string): void {
    if (!this.#doubts.has(line)) this.#doubts.set(line, warnAt);
  }

  warnAbout<Part extends object>(section: Part, key: keyof Part, warnAt: string): void {
    this.warnAt(this.#lineOf(section, key)!, warnAt);
  }

  get warnings(): string[] {
    return [...this.#doubts].slice(0, MAX_WARNINGS).map(([line, doubt]) => `${this.path}:${line}: ${doubt}`);
  }

  /** Without a line, the fault lies outside the file. */
  refusalAt(line: number | undefined, fault: string, cause?: unknown): ConfigError {
    const message =
      line === undefined ? fault : [`${this.path}:${line}:`, fault, this.#doubts.get(line) ?? []].flat().join(' ');
    const error = new ConfigError(message, cause === undefined ? undefined : { cause });
    this.#placed.add(error);
    return error;
  }

  refusal<Part extends object>(section: Part, key: keyof Part | undefined, fault: string): ConfigError {
    return this.refusalAt(this.#lineOf(section, key), fault);
  }

  /** Makes something of a section. An error gets the line of `key`, else of the key that its message names. */
  check<Part extends object, Result>(section: Part, make: () => Result, key?: keyof Part): Result {
    try {
      return make();
    } catch (cause) {
      if (!(cause instanceof ConfigError) || this.#placed.has(cause)) throw cause;
      const named = key === undefined ? this.#keyNamedBy(cause.message, section) : undefined;
      throw this.refusalAt(named?.line ?? this.#lineOf(section, key), cause.message, cause);
    }
  }

  #lineOf(section: object, key: PropertyKey | undefined): number | undefined {
    const { line, keys } = this.#sections.get(section) ?? {};
    return (key === undefined ? undefined : keys?.get(String(key))) ?? line;
  }

  /**
   * The library's messages name their option from the outside in, as in "DBReader options: batchSize must be", or quote
   * its value. The remedy may name other options, so it counts only where the first sentence names none.
   */
  #keyNamedBy(message: string, section: object): Key | undefined {
    let found: Key | undefined;
    for (const [word, quoted] of message.matchAll(/"((?:[^"\\]|\\.)*)"|\. |, such as|[$\w]+/g)) {
      if (found && /^[.,]/.test(word)) break;
      const isNamed = ({ name, value }: Key): boolean =>
        quoted === undefined ? name === word && !/^\d/.test(name) : name === quoted || value === quoted;
      found = this.#nearest(found ? found.value : section, isNamed) ?? found;
    }
    return found;
  }

  #nearest(section: unknown, isWanted: (key: Key) => boolean): Key | undefined {
    const waiting = [section];
    for (const part of waiting) {
      for (const [name, line] of this.#sections.get(part as object)?.keys ?? []) {
        const key = { name, line, value: (part as Fields)[name] };
        if (isWanted(key)) return key;
        waiting.push(key.value);
      }
    }
    return undefined;
  }
}
