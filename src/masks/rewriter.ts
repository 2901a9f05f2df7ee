import { documentEnd, type RawDocuments } from '../bson/documents.js';
import { BsonInput } from '../bson/input.js';
import { Tag } from '../bson/tags.js';
import { TextOutput } from '../json/output.js';
import type { Hasher } from './hash.js';
import type { Matcher } from './matcher.js';

/** More than the name of an array's item, which is all that lies between two documents of a reply. */
const MAX_GAP = 16;

/** Masks the documents of one buffer. All that lies between two edits is copied in one piece. */
export class Rewriter {
  /** How many values have been dropped or hashed. */
  edits = 0;
  private readonly output: TextOutput;
  /** The input up to here has been copied or left out. */
  private done = 0;

  constructor(
    private readonly input: BsonInput,
    private readonly hasher: Hasher | undefined,
    capacity: number,
  ) {
    this.output = new TextOutput(capacity);
  }

  /** Undefined if no rule has matched. */
  rewrite(starts: readonly number[], root: Matcher): RawDocuments | undefined {
    let end = 0;
    const moved = starts.map((start) => {
      if (start < end || start > end + MAX_GAP) this.skip(end, start);
      const place = this.placeOf(start);
      end = documentEnd(this.input, start);
      this.container(false, start, end, root);
      return place;
    });
    if (this.edits === 0) return undefined;
    this.skip(end, end);
    return { input: new BsonInput(this.output.written()), starts: moved };
  }

  /** A document, or an array, whose items all have its own state. */
  private container(isArray: boolean, start: number, end: number, state: Matcher): void {
    const { input } = this;
    const { bytes } = input;
    const place = this.placeOf(start);
    const editsBefore = this.edits;
    const limit = end - 1;
    for (let position = start + 4; position < limit;) {
      const tag = bytes[position];
      const at = input.nameEnd(position + 1, limit);
      const next = input.valueEnd(tag, at, limit);
      const inner = isArray ? state : state.afterBytes(bytes, position + 1, at - 1);
      if (inner !== null) this.element(tag, position, at, next, inner);
      position = next;
    }
    // An edit has copied the old size.
    if (this.edits > editsBefore) this.output.view.setInt32(place, this.placeOf(end) - place, true);
  }

  private element(tag: number, position: number, at: number, end: number, state: Matcher): void {
    const { action } = state;
    if (action === 'drop') {
      this.edits++;
      this.skip(position, end);
    } else if (tag === Tag.Array || (tag === Tag.Document && action === undefined)) {
      this.container(tag === Tag.Array, at, end, state);
    } else if (action === 'hash' && tag !== Tag.Null && tag !== Tag.Undefined) {
      const { output } = this;
      const hex = this.hasher!.hash(this.input, tag, at, end);
      const tagAt = this.placeOf(position);
      this.edits++;
      this.skip(at, end);
      output.bytes[tagAt] = Tag.String;
      output.int32(hex.length + 1);
      output.ascii(hex);
      output.byte(0);
    }
  }

  /** Where a byte of the input that is not done yet will lie in the output. */
  private placeOf(at: number): number {
    return this.output.length + at - this.done;
  }

  /** Copies the input up to `from`, and goes on at `to`. */
  private skip(from: number, to: number): void {
    const { output } = this;
    const at = output.claim(from - this.done);
    output.bytes.set(this.input.slice(this.done, from), at);
    this.done = to;
  }
}
