import {
  isAlias,
  isMap,
  isScalar,
  isSeq,
  parse,
  parseDocument,
  type Document,
  type Node,
  type YAMLMap,
  type YAMLSeq,
} from 'yaml';
import { withoutWrapping } from '../job-text.js';
import type { Destination } from './destination.js';
import { appending, indentAt, withInsertions, type Insertion } from './insertions.js';
import { scalar, streamParts, streamsYaml } from './job-yaml.js';
import type { NewStream } from './streams.js';

/** The text of a job that is known to be valid, to add to. */
export class JobText {
  readonly #bare: string;
  readonly #document: Document;
  readonly #insertions: Insertion[] = [];

  constructor(private readonly text: string) {
    this.#bare = withoutWrapping(text);
    this.#document = parseDocument(this.#bare, { schema: 'failsafe', uniqueKeys: false });
  }

  /** `wholeDatabase.folder`, or else the folders that hold those of the streams. Variables stay as they are written. */
  get folders(): string[] {
    const { contents } = this.#document;
    const named = this.#at(contents, 'wholedatabase', 'folder');
    if (isScalar(named)) return [String(named.value).replace(/(?<=.)[/\\]+$/, '')];
    const parents = (this.#at(contents, 'streams') as YAMLSeq).items.flatMap((stream) => {
      const path = this.#at(stream, 'writer', 'path');
      return isScalar(path) ? (/^(.*)[/\\][^/\\]+[/\\]*$/s.exec(String(path.value))?.[1] ?? '.') : [];
    });
    return [...new Set(parents)];
  }

  addStreams(streams: readonly NewStream[], destination: Destination): void {
    if (streams.length === 0) return;
    const list = this.#at(this.#document.contents, 'streams') as YAMLSeq;
    const indent = indentAt(this.text, list.range![0]);
    if (list.items.length === 0 && !(this.#document.contents as YAMLMap).flow) {
      const [start, until] = list.range!;
      const at = this.text.slice(0, start).replace(/[ \t]+$/, '').length;
      this.#insertions.push({ at, until, text: streamsYaml(streams, destination, `${indent}  `).trimEnd() });
    } else if (list.flow) {
      // As JSON, which suits a job in either language.
      const items = streams.map((stream) =>
        JSON.stringify(parse(streamParts(stream, destination).keys.join('\n'), { schema: 'failsafe' })),
      );
      const own = indentAt(this.text, ((list.items.at(-1) ?? list) as Node).range![0]);
      this.#insertions.push(...appending(this.text, this.#bare, list, items, own === indent ? `${own}  ` : own));
    } else this.#addLines(list, streamsYaml(streams, destination, indent));
  }

  /** Lists more collections under `wholeDatabase.except`. False if the job has no such list. */
  addExceptions(names: readonly string[]): boolean {
    const list = this.#at(this.#document.contents, 'wholedatabase', 'except');
    if (!isSeq(list)) return false;
    const indent = indentAt(this.text, list.range![0]);
    if (!list.flow) this.#addLines(list, names.map((name) => `${indent}- ${scalar(name)}\n`).join(''));
    else {
      const items = names.map((name) => (/^\s*\{/.test(this.#bare) ? JSON.stringify(name) : scalar(name)));
      const last = (list.items.at(-1) as Node | undefined)?.range![1];
      this.#insertions.push({
        at: last ?? list.range![0] + 1,
        text: `${last === undefined ? '' : ', '}${items.join(', ')}`,
      });
    }
    return true;
  }

  toString(): string {
    return withInsertions(this.text, this.#insertions);
  }

  /** After the line on which a list of "-" items ends. */
  #addLines(list: YAMLSeq, lines: string): void {
    const end = this.text.indexOf('\n', (list.items.at(-1) as Node).range![1] - 1);
    this.#insertions.push(end < 0 ? { at: this.text.length, text: `\n${lines}` } : { at: end + 1, text: lines });
  }

  #at(start: unknown, ...keys: string[]): unknown {
    const resolved = (node: unknown): unknown => (isAlias(node) ? node.resolve(this.#document) : node);
    return keys.reduce((node, key) => {
      const isKey = (pair: { key: unknown }): boolean => String(pair.key).replace(/[_-]/g, '').toLowerCase() === key;
      return resolved(isMap(node) ? node.items.find(isKey)?.value : undefined);
    }, resolved(start));
  }
}
