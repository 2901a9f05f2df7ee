import {
  isAlias,
  isMap,
  isScalar,
  isSeq,
  LineCounter,
  parseDocument,
  Scalar,
  type Document,
  type Node,
  type YAMLError,
  type YAMLMap,
} from 'yaml';
import { checkLocalPath } from '../src/support/files.js';
import { setField, type Fields } from '../src/support/objects.js';
import { messageOf, quote, suggest } from '../src/support/text.js';
import { readTextFile } from '../cli/common.js';
import { jobSchema, type Spec } from './job-schema.js';
import { asUsage, UsageError } from '../cli/terminal.js';

const VARIABLE = /\$?\$\{([^}]*)\}/g;
const NUMBER = /^[+-]?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;
/** What YAML readers take for octal, hexadecimal or grouped digits, and people for ids. */
const DOUBTFUL_NUMBER = /^[+-]?(0\d+|0[xo][\da-f]+|\d+([_,]\d{3})+)$/i;
const BOOLEANS = new Map<string, boolean>([
  ...['true', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', 'no', 'off'].map((word) => [word, false] as const),
]);
const MOST_NODES = 200_000;

/** A text in a free part of the file that looks like a time. Whether it is one depends on the field. */
export class TimeText {
  constructor(
    readonly text: string,
    readonly isQuoted: boolean,
    readonly place: string,
  ) {}
}

/** `snake_case` and `camelCase` are the same name. */
function folded(name: unknown): string {
  return String(name).replace(/[_-]/g, '').toLowerCase();
}

/** A job file as plain values under the library's names, and the place in the file of each part. */
export class JobFile {
  readonly root: Fields;
  private readonly lines = new LineCounter();
  private readonly document: Document;
  private readonly places = new WeakMap<object, string>();
  private nodes = 0;

  constructor(readonly path: string) {
    asUsage(() => checkLocalPath(path));
    // Every scalar is read as text, and gets its type from its key.
    this.document = parseDocument(readTextFile(path), {
      schema: 'failsafe',
      lineCounter: this.lines,
      prettyErrors: false,
      logLevel: 'silent',
    });
    const [fault] = [...this.document.errors, ...this.document.warnings];
    if (fault)
      throw this.refusal(
        fault.pos[0],
        `${yamlFault(fault)}. Correct the YAML: indent with plain spaces, and inside { } or [ ] put quotes around "\${NAME}".`,
      );
    if (!isMap(this.document.contents))
      throw this.refusal(0, 'this is no job. Start with "streams:", and list a reader and a writer for each.');
    this.root = this.value(this.document.contents, jobSchema, 'the job', 0) as Fields;
  }

  /** "file:line: ", to start a message about a part of `root`. */
  placeOf(part: object): string {
    return this.places.get(part) ?? `${this.path}: `;
  }

  private place(offset: number | undefined): string {
    return `${this.path}:${this.lines.linePos(offset ?? 0).line}: `;
  }

  private refusal(offset: number | undefined, fault: string): UsageError {
    return new UsageError(`${this.place(offset)}${fault}`);
  }

  private value(given: unknown, spec: Spec, name: string, depth: number): unknown {
    const node = (isAlias(given) ? given.resolve(this.document) : given) as Node | undefined;
    const at = (given as Node | undefined)?.range?.[0];
    if (++this.nodes > MOST_NODES || depth > 200)
      throw this.refusal(at, 'the file nests or repeats too much. Write it out plainly.');
    if (!node) throw this.refusal(at, `${name} has no value. Give it one, or remove it.`);
    if (isScalar(node)) return this.scalar(node, spec, name, depth);
    const kind = isSeq(node) ? 'array' : 'object';
    if (spec.enum || (spec.type && ![spec.type].flat().includes(kind)))
      throw this.refusal(at, `${name} cannot be ${isSeq(node) ? 'a list' : 'a mapping'}. ${expectation(spec)}`);
    const inner = spec['x-free'] ? { 'x-free': true as const } : {};
    const value = isSeq(node)
      ? node.items.map((item) => this.value(item, spec.items ?? inner, `an item of ${name}`, depth + 1))
      : this.mapping(node as YAMLMap, spec, inner, name, depth);
    this.places.set(value, this.place(at));
    return value;
  }

  private mapping(
    node: YAMLMap,
    { properties, required = [] }: Spec,
    inner: Spec,
    owner: string,
    depth: number,
  ): Fields {
    const fields: Fields = {};
    const known = Object.keys(properties ?? {});
    for (const { key, value } of node.items) {
      const at = (key as Node | undefined)?.range?.[0];
      if (!isScalar(key))
        throw this.refusal(at, `${owner} has a key that is no text. Put quotes around "\${NAME}" inside { } or [ ].`);
      const name = properties ? known.find((candidate) => folded(candidate) === folded(key.value)) : String(key.value);
      if (name === undefined)
        throw this.refusal(
          at,
          `${quote(String(key.value))} is not a key of ${owner}. ${suggest(String(key.value).replaceAll('_', ''), known)}`,
        );
      if (Object.hasOwn(fields, name)) throw this.refusal(at, `${name} is given twice. Keep one.`);
      if (name === '<<') throw this.refusal(at, 'merge keys are not read. Write the keys out.');
      setField(
        fields,
        name,
        this.value(
          value ?? Object.assign(new Scalar(''), { range: key.range, type: Scalar.PLAIN }),
          properties?.[name] ?? inner,
          name,
          depth + 1,
        ),
      );
    }
    const { file } = fields;
    if (owner === 'dfSchema' && typeof file === 'string')
      asUsage(() => checkLocalPath(file), this.place(node.range?.[0]));
    const missing = required.find((name) => !Object.hasOwn(fields, name));
    if (missing) throw this.refusal(node.range?.[0], `${owner} has no ${missing}. Add it.`);
    return fields;
  }

  private scalar(node: Scalar, spec: Spec, name: string, depth: number): unknown {
    const at = node.range?.[0];
    const written = String(node.value ?? '');
    const isQuoted = node.type !== Scalar.PLAIN;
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
      const value = Object.hasOwn(process.env, variable) ? process.env[variable] : undefined;
      if (value === undefined)
        throw this.refusal(
          at,
          `the variable ${quote(variable)} is not set. Set it, or write $\${…} for the text itself.`,
        );
      return value;
    });

    // Checked here, since a path that has been resolved no longer looks like a URL.
    if (!spec['x-free'] && name === 'path') asUsage(() => checkLocalPath(text), this.place(at));

    const [type] = [spec.type].flat();
    if (!spec.enum && !type) return isQuoted ? this.text(text, spec, true, at) : this.untyped(text, spec, name, at);
    if (!isQuoted && /^(~|null)$/i.test(written))
      throw this.refusal(at, `${name} is null. Give it a value, or remove it.`);
    if (type === 'string' || (type === 'object' && spec.type?.includes('string'))) return text;
    const word = text.trim();
    const value =
      spec.enum?.find((choice) => folded(choice) === folded(word)) ??
      (type === 'number' ? numberOf(word) : type === 'boolean' ? BOOLEANS.get(word.toLowerCase()) : undefined);
    if (value === undefined) throw this.refusal(at, `${name} cannot be ${quote(written)}. ${expectation(spec)}`);
    return value;
  }

  private untyped(text: string, spec: Spec, name: string, at: number | undefined): unknown {
    if (DOUBTFUL_NUMBER.test(text) && text.length !== 24)
      throw this.refusal(
        at,
        `${name} ${quote(text)} could be a number or a text. Put it in quotes, or write plain digits.`,
      );
    if (/^(true|false)$/i.test(text)) return BOOLEANS.get(text.toLowerCase());
    if (/^(~|null)$/i.test(text)) return null;
    // Twenty-four digits are an ObjectId, never a number that BSON can hold.
    return (/^[0-9a-f]{24}$/i.test(text) ? undefined : numberOf(text)) ?? this.text(text, spec, false, at);
  }

  private text(text: string, spec: Spec, isQuoted: boolean, at: number | undefined): unknown {
    return spec['x-free'] && /^\d{4}-\d\d-\d\d([T ]\d|$)/.test(text)
      ? new TimeText(text, isQuoted, this.place(at))
      : text;
  }
}

/** The parser quotes what it stumbles over, which may be a password that starts with a sign of YAML's. */
function yamlFault(fault: YAMLError): string {
  if (fault.code === 'TAG_RESOLVE_FAILED') return 'a value that starts with "!" is read as a tag, so put it in quotes';
  if (fault.code === 'BAD_DQ_ESCAPE') return 'a backslash in double quotes starts an escape, so use single quotes';
  return messageOf(fault).replace(/(?<=\w): .*/, '');
}

function numberOf(text: string): number | bigint | undefined {
  if (!NUMBER.test(text)) return undefined;
  return /^[+-]?\d+$/.test(text) && !Number.isSafeInteger(Number(text)) ? BigInt(text) : Number(text);
}

function expectation({ enum: choices, type }: Spec): string {
  if (choices) return `Choose from: ${choices.join(', ')}.`;
  return `Give ${{ object: 'a mapping', array: 'a list', number: 'a number', boolean: 'true or false' }[[type].flat()[0]!] ?? 'a text'}.`;
}
