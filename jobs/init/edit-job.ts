import { isAlias, isMap, isScalar, isSeq, parse, parseDocument, type Document, type Node, type YAMLSeq } from 'yaml';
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

  /** The path of each stream's folder, with its variables as they are written. */
  get paths(): (string | undefined)[] {
    return (this.#at(this.#document.contents, 'streams') as YAMLSeq).items.map((stream) => {
      const path = this.#at(stream, 'writer', 'path');
      return isScalar(path) ? String(path.value) : undefined;
    });
  }

  addStreams(streams: readonly NewStream[], destination: Destination): void {
    if (streams.length === 0) return;
    const list = this.#at(this.#document.contents, 'streams') as YAMLSeq;
    const indent = indentAt(this.text, list.range![0]);
    if (list.flow) {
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
