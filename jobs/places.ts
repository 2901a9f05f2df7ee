import { ConfigError, messageFor } from '../src/support/errors.js';
import type { Log } from '../src/support/logger.js';
import type { Fields } from '../src/support/objects.js';
import { JOB } from '../src/support/wording.js';

interface Section {
  readonly line: number;
  readonly keys: ReadonlyMap<string, number>;
}

const MAX_WARNINGS = 10;

/** Where each part of a job stands in its file, so that an error starts with "file:line: ". */
export class Places {
  readonly #sections = new WeakMap<object, Section>();
  readonly #placed = new WeakSet<Error>();
  readonly #warnings = new Map<number, { readonly message: string; readonly reason: string }>();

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

  /** Notes that a line may not mean what it seems to. If the line also has a fault, this becomes part of that error. */
  warnAt(line: number, message: string, reason: string): void {
    if (!this.#warnings.has(line)) this.#warnings.set(line, { message, reason });
  }

  warnAbout<Part extends object>(section: Part, key: keyof Part, message: string, reason: string): void {
    this.warnAt(this.#lineOf(section, key)!, message, reason);
  }

  /** For a warning that comes after the file has been loaded. */
  logAbout<Part extends object>(log: Log, section: Part, key: keyof Part, message: string, reason: string): void {
    this.#logAt(log, this.#lineOf(section, key)!, message, reason);
  }

  #logAt(log: Log, line: number, message: string, reason: string): void {
    log.warn(`${this.path}:${line}: ${message}`, reason, { file: this.path, line });
  }

  logWarnings(log: Log): void {
    for (const [line, { message, reason }] of [...this.#warnings].slice(0, MAX_WARNINGS))
      this.#logAt(log, line, message, reason);
  }

  /** Without a line, the fault lies outside the file. The error keeps the reason and the facts of its cause. */
  refusalAt(line: number | undefined, fault: string, cause?: ConfigError): ConfigError {
    const parts = line === undefined ? [fault] : [`${this.path}:${line}:`, fault, this.#warnings.get(line)?.message];
    const facts = { ...cause?.facts, ...(line !== undefined && { file: this.path, line }) };
    const error = new ConfigError(parts.filter(Boolean).join(' '), {
      facts,
      ...(cause && { cause, reason: cause.reason }),
    });
    this.#placed.add(error);
    return error;
  }

  refusal<Part extends object>(section: Part, key: keyof Part | undefined, fault: string): ConfigError {
    return this.refusalAt(this.#lineOf(section, key), fault);
  }

  /** Makes something of a section. An error gets the line of the option in its facts, else that of `key`. */
  check<Part extends object, Result>(section: Part, make: () => Result, key?: keyof Part): Result {
    try {
      return make();
    } catch (cause) {
      if (!(cause instanceof ConfigError) || this.#placed.has(cause)) throw cause;
      const line = this.#lineAlong(section, String(cause.facts.option ?? '').split('.')) ?? this.#lineOf(section, key);
      throw this.refusalAt(line, messageFor(cause, JOB), cause);
    }
  }

  #lineOf(section: object, key: PropertyKey | undefined): number | undefined {
    const { line, keys } = this.#sections.get(section) ?? {};
    return (key === undefined ? undefined : keys?.get(String(key))) ?? line;
  }

  /** The line of the deepest key on the path that the file has. */
  #lineAlong(section: unknown, [key, ...rest]: readonly string[]): number | undefined {
    const line = this.#sections.get(section as object)?.keys.get(key);
    return line && (this.#lineAlong((section as Fields)[key], rest) ?? line);
  }
}
