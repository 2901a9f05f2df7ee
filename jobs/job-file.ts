import { dirname, resolve } from 'node:path';
import { isAlias, isMap, isScalar, isSeq, LineCounter, parseDocument, Scalar, visit } from 'yaml';
import type { Alias, Document, Node, YAMLMap, YAMLSeq } from 'yaml';
import type { ConfigError } from '../src/support/errors.js';
import { absolutePath, checkLocalPath } from '../src/support/files.js';
import { MIB } from '../src/support/limits.js';
import { setField, type Fields } from '../src/support/objects.js';
import { quote, suggest } from '../src/support/text.js';
import { withDefaults } from './defaults.js';
import { jobSchema, type JobSection } from './job-schema.js';
import { explainFault, FOREIGN_COMMENT, NO_COMMENT, NO_SPACE, ODD_SPACE, withoutWrapping } from './job-text.js';
import { Places } from './places.js';
import type { Spec } from '../src/support/spec.js';
import { readTextFile } from './text-file.js';

const VARIABLE = /\$?\$\{([^}]*)\}/g;
const NUMBER = /^[+-]?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;
/** What YAML readers take for octal, hexadecimal or grouped digits, and people for ids. */
const AMBIGUOUS_NUMBER = /^[+-]?(0\d+|0[xo][\da-f]+|\d+([_,]\d{3})+)$/i;
const BOOLEANS = new Map<string, boolean>([
  ...['true', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', 'no', 'off'].map((word) => [word, false] as const),
]);
const MAX_NODES = 200_000;
/** Keys whose text may hold anything, also what looks like a comment. */
const PROSE = ['name', 'description', 'comment', 'password'];
/** Mappings whose text is not shown, since it may be a secret in the wrong place. */
const SECRET = ['s3', 'credentials'];
/** Where standard input and a shell's pipes have their paths. */
const DESCRIPTOR_FOLDER = /^\/(dev|dev\/fd|proc\/\w+\/fd)$/;

export type Variables = Readonly<Record<string, string>>;

/** A text in a free part of the file that looks like a time. Whether it is one depends on the field. */
export class TimeText {
  constructor(
    readonly text: string,
    readonly isQuoted: boolean,
    readonly refusal: (fault: string) => ConfigError,
  ) {}
}

/** `snake_case` and `camelCase` are the same name. */
function folded(name: unknown): string {
  return String(name).replace(/[_-]/g, '').toLowerCase();
}

/** A job file as plain values under the library's names, and the place in the file of each part. */
export class JobFile {
  readonly root: JobSection;
  readonly places: Places;
  private readonly folder: string;
  private readonly lines = new LineCounter();
  private readonly document: Document;
  private anchored: Map<Alias, Node | undefined> | undefined;
  private nodes = 0;

  static async read(path: string): Promise<JobFile> {
    return new JobFile(path, await readTextFile(path, MIB));
  }

  /** Reads a text as if it stood at `path`. `variables` stand in for those that the environment lacks. */
  constructor(
    private readonly path: string,
    readonly written: string,
    private readonly variables: Variables = {},
  ) {
    const text = withoutWrapping(written);
    this.places = new Places(path);
    const folder = dirname(resolve(path));
    this.folder = DESCRIPTOR_FOLDER.test(folder) ? process.cwd() : folder;
    this.document = parseDocument(text, {
      // Every scalar is read as text, and gets its type from its key.
      schema: 'failsafe',
      // The parser's own check compares each key with every other.
      uniqueKeys: false,
      lineCounter: this.lines,
      prettyErrors: false,
      logLevel: 'silent',
    });
    const { errors, warnings, contents } = this.document;
    const fault = errors[0] ?? warnings[0];
    if (fault || !isMap(contents)) {
      const { offset, cause } = explainFault(text, fault) ?? {
        cause: 'this is no job. Start with "streams:", and list a reader and a writer for each.',
      };
      throw this.refusal(offset, cause);
    }
    this.root = withDefaults(this.value(contents, jobSchema, 'the job', 0) as JobSection, this.places);
  }

  /** Reads another job's text with the same variables. */
  parse(text: string): JobSection {
    return new JobFile(this.path, text, this.variables).root;
  }

  /** From the job file's folder, so that a scheduler's working folder does not matter. */
  pathOf(path: string): string {
    checkLocalPath(path);
    return path.startsWith('~') ? absolutePath(path) : resolve(this.folder, path);
  }

  private lineAt(offset: number | undefined): number {
    return this.lines.linePos(offset ?? 0).line;
  }

  private refusal(offset: number | undefined, fault: string): ConfigError {
    return this.places.refusalAt(this.lineAt(offset), fault);
  }

  private warn(offset: number | undefined, message: string): void {
    this.places.warnAt(this.lineAt(offset), message, 'ambiguousValue');
  }

  private value(given: unknown, spec: Spec, name: string, depth: number, keyAt?: number): unknown {
    const node = isAlias(given) ? (this.anchored ??= anchoredNodes(this.document)).get(given) : given;
    const at = offsetOf(given);
    if (++this.nodes > MAX_NODES || depth > 200)
      throw this.refusal(at, 'the file nests or repeats too much. Write it out plainly.');
    if (!node) throw this.refusal(at, `${name} has no value. Give it one, or remove it.`);
    if (isScalar(node)) return this.scalar(node, spec, name, depth);
    const [kind, noun] = isSeq(node) ? ['array', 'a list'] : ['object', 'a mapping'];
    if (spec.enum || (spec.type && ![spec.type].flat().includes(kind)))
      throw this.refusal(keyAt ?? at, `${name} cannot be ${noun}. ${expectation(spec)}`);
    const lines = new Map<string, number>();
    const value = isSeq(node)
      ? this.list(node, spec.items ?? partOf(spec), name, depth, lines)
      : this.mapping(node as YAMLMap, spec, name, depth, lines);
    const missing = spec.required?.find((key) => !lines.has(key));
    if (missing) throw this.refusal(keyAt ?? at, `${name} has no ${missing}. Add it.`);
    this.places.note(value, this.lineAt(keyAt ?? at), lines);
    return value;
  }

  private list({ items }: YAMLSeq, spec: Spec, owner: string, depth: number, lines: Map<string, number>): unknown[] {
    return items.map((item, index) => {
      lines.set(String(index), this.lineAt(offsetOf(item)));
      return this.value(item, spec, `an item of ${owner}`, depth + 1);
    });
  }

  private mapping(node: YAMLMap, spec: Spec, owner: string, depth: number, lines: Map<string, number>): Fields {
    const { properties } = spec;
    const fields: Fields = {};
    const known = Object.keys(properties ?? {});
    for (const { key, value } of node.items) {
      const at = offsetOf(key);
      if (!isScalar(key))
        throw this.refusal(at, `${owner} has a key that is no text. Put quotes around "\${NAME}" inside { } or [ ].`);
      if (key.type === Scalar.PLAIN && /^\/[/*]|\s\/\//.test(String(key.value))) this.warn(at, NO_COMMENT);
      const name = properties ? known.find((candidate) => folded(candidate) === folded(key.value)) : String(key.value);
      if (name === undefined) throw this.refusal(at, unknownKey(String(key.value), owner, known));
      if (Object.hasOwn(fields, name)) throw this.refusal(at, `${name} is given twice. Keep one.`);
      if (name === '<<') throw this.refusal(at, 'merge keys are not read. Write the keys out.');
      lines.set(name, this.lineAt(at));
      const given = value ?? Object.assign(new Scalar(''), { range: key.range, type: Scalar.PLAIN });
      setField(fields, name, this.value(given, properties?.[name] ?? partOf(spec), name, depth + 1, at));
    }
    return fields;
  }

  private scalar(node: Scalar, spec: Spec, name: string, depth: number): unknown {
    const at = node.range?.[0];
    const written = String(node.value ?? '');
    const isQuoted = node.type !== Scalar.PLAIN;
    if (!isQuoted && FOREIGN_COMMENT.test(written) && (spec['x-free'] || !PROSE.includes(name)))
      this.warn(at, NO_COMMENT);
    // Only the root of a free part has a description. A text there is parsed, so a variable could add structure.
    if (spec['x-free'] && spec.description && written.includes('${'))
      throw this.refusal(
        at,
        `a variable cannot fill the text of ${name}. Write ${name} as a mapping, with the variable as a value.`,
      );
    if (!isQuoted && written === '' && depth > 0)
      throw this.refusal(at, `${name} has no value. Give it one, or remove it.`);
    const text = written.replace(VARIABLE, (whole, variable: string) => {
      if (whole.startsWith('$$')) return whole.slice(1);
      const value = [process.env, this.variables].find((known) => Object.hasOwn(known, variable))?.[variable];
      if (value === undefined)
        throw this.refusal(
          at,
          `the variable ${quote(variable)} is not set. Set it, or write $\${…} for the text itself.`,
        );
      return value;
    });

    // It is not normalized, since the documents may be spelt in either way.
    if (spec['x-free'] && text !== text.normalize())
      this.warn(
        at,
        `${quote(text)} has accents as separate characters (Unicode NFD), so it does not match the usual spelling. Type it again, unless the documents are spelt that way.`,
      );

    const [type] = [spec.type].flat();
    if (!spec.enum && !type) return isQuoted ? this.text(text, spec, true, at) : this.untyped(text, spec, name, at);
    if (!isQuoted && /^(~|null)$/i.test(written))
      throw this.refusal(at, `${name} is null. Give it a value, or remove it.`);
    if (type === 'string' || (type === 'object' && spec.type?.includes('string'))) return text;
    const word = text.trim();
    const value =
      spec.enum?.find((choice) => folded(choice) === folded(word)) ??
      (type === 'number' ? numberOf(word) : type === 'boolean' ? BOOLEANS.get(word.toLowerCase()) : undefined);
    if (value === undefined && ODD_SPACE.test(written)) throw this.refusal(at, NO_SPACE);
    const shown = SECRET.includes(name) ? 'a text' : quote(written);
    if (value === undefined) throw this.refusal(at, `${name} cannot be ${shown}. ${expectation(spec)}`);
    return value;
  }

  private untyped(text: string, spec: Spec, name: string, at: number | undefined): unknown {
    if (AMBIGUOUS_NUMBER.test(text) && text.length !== 24)
      throw this.refusal(
        at,
        `${name} ${quote(text)} could be a number or a text. Put it in quotes, or write plain digits.`,
      );
    if (/^\$[gl]te?$/.test(name) && /^[+-]?(\.?nan|\.inf|infinity)$/i.test(text))
      this.warn(
        at,
        `${name} ${quote(text)} is read as a text, not as a number. Put it in quotes, or write it like { $numberDouble: Infinity }.`,
      );
    if (/^(true|false)$/i.test(text)) return BOOLEANS.get(text.toLowerCase());
    if (/^(~|null)$/i.test(text)) return null;
    // Twenty-four digits are an ObjectId, never a number that BSON can hold.
    return (/^[0-9a-f]{24}$/i.test(text) ? undefined : numberOf(text)) ?? this.text(text, spec, false, at);
  }

  private text(text: string, spec: Spec, isQuoted: boolean, at: number | undefined): unknown {
    return spec['x-free'] && /^\d{4}-\d\d-\d\d([T ]\d|$)/.test(text)
      ? new TimeText(text, isQuoted, (fault) => this.refusal(at, fault))
      : text;
  }
}

function offsetOf(node: unknown): number | undefined {
  return (node as Node | undefined)?.range?.[0];
}

/** Inside a free part, everything is free. */
function partOf(spec: Spec): Spec {
  return spec['x-free'] ? { 'x-free': true } : {};
}

function unknownKey(key: string, owner: string, known: readonly string[]): string {
  if (ODD_SPACE.test(key)) return NO_SPACE;
  if (SECRET.includes(owner) && !/^[a-z_\d-]{1,30}$/i.test(key))
    return `${owner} has an unknown key. Put ": " between a key and its value. The keys are: ${known.join(', ')}.`;
  return `${quote(key)} is not a key of ${owner}. ${suggest(key.replaceAll('_', ''), known)}`;
}

/** What each alias stands for. The parser would search the whole document for each. */
function anchoredNodes(document: Document): Map<Alias, Node | undefined> {
  const latest = new Map<string, Node>();
  const anchored = new Map<Alias, Node | undefined>();
  visit(document, {
    Node(_, node) {
      if (isAlias(node)) anchored.set(node, latest.get(node.source));
      else if (node.anchor) latest.set(node.anchor, node);
    },
  });
  return anchored;
}

function numberOf(text: string): number | bigint | undefined {
  if (!NUMBER.test(text)) return undefined;
  return /^[+-]?\d+$/.test(text) && !Number.isSafeInteger(Number(text)) ? BigInt(text) : Number(text);
}

function expectation({ enum: choices, type }: Spec): string {
  if (choices) return `Choose from: ${choices.join(', ')}.`;
  return `Give ${{ object: 'a mapping', array: 'a list', number: 'a number', boolean: 'true or false' }[[type].flat()[0]!] ?? 'a text'}.`;
}
