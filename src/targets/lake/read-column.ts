import { BsonOutput, SHORT_COPY } from '../../bson/output.js';
import { resized } from '../../codec/resized.js';
import { viewOf, type Levels, type Page } from './read-pages.js';

/** Some whole rows of one Parquet column: an entry for each value, null and empty list, and the values end to end. */
export class ColumnRows {
  entries = 0;
  repetitions = new Uint16Array(64);
  definitions = new Uint16Array(64);
  values = 0;
  readonly data = new BsonOutput();
  /** Where the values' width varies: value i lies from `ends[i]` to `ends[i + 1]`. */
  ends = new Int32Array(64);

  clear(): void {
    this.entries = this.values = this.data.length = 0;
  }
}

/** Goes through one column of one row group, and holds a page at a time. */
export class ColumnCursor {
  readonly rows = new ColumnRows();
  private page: Page | undefined;
  private view!: DataView;
  private entry = 0;
  private value = 0;

  constructor(
    private readonly pages: Iterator<Page, void>,
    private readonly levels: Levels,
    private readonly width: number,
  ) {}

  /** Passes so many rows, and adds them to `rows` if they are kept. */
  advance(count: number, isKept: boolean): void {
    const { maxDefinition, maxRepetition } = this.levels;
    // A row of a list may go on in the next page.
    while (count > 0 || maxRepetition > 0) {
      if (!this.hasEntry()) {
        if (count > 0) throw new Error('a column lacks rows');
        return;
      }
      const { entries, repetitions, definitions } = this.page!;
      let end = this.entry;
      if (repetitions) {
        for (; end < entries && (count > 0 || repetitions[end] > 0); end++) if (repetitions[end] === 0) count--;
      } else {
        end = Math.min(entries, end + count);
        count -= end - this.entry;
      }
      let values = end - this.entry;
      if (definitions) for (let at = this.entry; at < end; at++) if (definitions[at] !== maxDefinition) values--;
      if (isKept) this.keep(end, values);
      this.entry = end;
      this.value += values;
      if (end < entries) return;
    }
  }

  private hasEntry(): boolean {
    while (!this.page || this.entry === this.page.entries) {
      const { value: page } = this.pages.next();
      if (!page) return false;
      this.page = page;
      this.view = viewOf(page.values.bytes);
      this.entry = this.value = 0;
    }
    return true;
  }

  private keep(end: number, values: number): void {
    const { rows, entry } = this;
    const { repetitions, definitions } = this.page!;
    const total = rows.entries + end - entry;
    if (total >= rows.definitions.length) {
      rows.definitions = resized(rows.definitions, 2 * total);
      rows.repetitions = resized(rows.repetitions, 2 * total);
      rows.ends = resized(rows.ends, 2 * total);
    }
    if (definitions) rows.definitions.set(definitions.subarray(entry, end), rows.entries);
    if (repetitions) rows.repetitions.set(repetitions.subarray(entry, end), rows.entries);
    rows.entries = total;
    if (this.width > 0) this.keepFixed(values);
    else this.keepVarying(values);
    rows.values += values;
  }

  private keepFixed(count: number): void {
    const { width, value, view } = this;
    const { data } = this.rows;
    const { values, indices } = this.page!;
    if (!indices) return data.copy(values.bytes, value * width, (value + count) * width);
    let at = data.claim(count * width);
    for (let i = value; i < value + count; i++, at += width) {
      const from = indices[i] * width;
      let k = 0;
      for (; k + 4 <= width; k += 4) data.view.setInt32(at + k, view.getInt32(from + k, true), true);
      for (; k < width; k++) data.bytes[at + k] = values.bytes[from + k];
    }
  }

  private keepVarying(count: number): void {
    const { value, view, rows } = this;
    const { data, ends } = rows;
    const { values, indices } = this.page!;
    const { bytes, starts } = values;
    for (let i = 0; i < count; i++) {
      const index = indices ? indices[value + i] : value + i;
      const start = starts![index];
      const size = starts![index + 1] - 4 - start;
      // With room for copying whole words.
      const at = data.claim(size + 4);
      if (size > 2 * SHORT_COPY || start + size + 4 > bytes.length)
        data.bytes.set(bytes.subarray(start, start + size), at);
      else for (let k = 0; k < size; k += 4) data.view.setInt32(at + k, view.getInt32(start + k, true), true);
      ends[rows.values + i + 1] = data.length = at + size;
    }
  }
}
