import type { RawDocuments } from '../bson/documents.js';
import type { IdKey } from '../bson/ids.js';
import { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import { MIB } from '../support/limits.js';
import { SpoolFile } from '../support/spool-file.js';
import { IdFilter } from './id-filter.js';
import { forEachId, noteId } from './id-log.js';

const PIECE_BYTES = 4 * MIB;

/** Ids one after the other, in pieces that go to a temporary file, or stay in memory once there is no room for that. */
class IdList {
  readonly open = new BsonOutput();
  private readonly kept: Buffer[] = [];
  private file: SpoolFile | undefined;

  constructor(
    private readonly collection: string,
    private readonly onNoRoom: (cause: unknown) => void,
  ) {}

  async spillIfFull(pieceBytes: number): Promise<void> {
    const { open, kept } = this;
    if (open.length < pieceBytes) return;
    if (kept.length > 0 || !(await this.spill())) kept.push(Buffer.from(open.written()));
    open.length = 0;
  }

  /** Each is valid until the next. */
  async *pieces(): AsyncGenerator<BsonInput> {
    for await (const bytes of this.file?.borrowedPieces() ?? []) yield new BsonInput(bytes);
    for (const bytes of this.kept) yield new BsonInput(bytes);
    if (this.open.length > 0) yield this.open.toInput();
  }

  async close(): Promise<void> {
    await this.file?.close();
  }

  private async spill(): Promise<boolean> {
    try {
      this.file ??= await SpoolFile.open(this.collection, 'are read');
      await this.file.add(this.open.written());
      return true;
    } catch (error) {
      this.onNoRoom((error as Error).cause);
      return false;
    }
  }
}

/**
 * Lets each id through once, however many there are. A filter in memory knows most new ids for new. Any other document
 * is held back, and the list of all given ids decides at the end whether it is still owed.
 */
export class GivenIds {
  private readonly filter: IdFilter;
  private readonly given: IdList;
  private readonly heldBack: IdList;

  constructor(
    collection: string,
    expected: number,
    onNoRoom: (cause: unknown) => void,
    private readonly pieceBytes: number = PIECE_BYTES,
  ) {
    this.filter = new IdFilter(expected);
    this.given = new IdList(collection, onNoRoom);
    this.heldBack = new IdList(collection, onNoRoom);
  }

  /** The documents that have certainly not been given. They count as given now. */
  async admit(documents: RawDocuments): Promise<RawDocuments> {
    const starts = this.newIn(documents);
    await this.given.spillIfFull(this.pieceBytes);
    await this.heldBack.spillIfFull(this.pieceBytes);
    return { input: documents.input, starts };
  }

  /** The ids that were held back and never given, each once. Each piece of them takes one pass over the given ids. */
  async *owed(): AsyncGenerator<IdKey[]> {
    for await (const piece of this.heldBack.pieces()) {
      const keys = new Set<IdKey>();
      const filter = new IdFilter(0);
      forEachId(piece, (at, end) => {
        keys.add(piece.bytes.toString('latin1', at, end));
        filter.mayHave(piece.view, at, end, true);
      });
      for await (const given of this.given.pieces()) {
        forEachId(given, (at, end) => {
          if (filter.mayHave(given.view, at, end, false)) keys.delete(given.bytes.toString('latin1', at, end));
        });
      }
      const owed = [...keys];
      this.given.open.copy(Buffer.from(owed.join(''), 'latin1'));
      await this.given.spillIfFull(this.pieceBytes);
      yield owed;
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.given.close(), this.heldBack.close()]);
  }

  private newIn({ input, starts }: RawDocuments): number[] {
    const { open } = this.given;
    const fresh = starts.slice();
    let count = 0;
    for (let i = 0; i < starts.length; i++) {
      const at = open.length;
      noteId(open, input, starts[i]);
      if (open.length > at && this.filter.mayHave(open.view, at, open.length, true)) {
        this.heldBack.open.copy(open.bytes, at, open.length);
        open.length = at;
      } else fresh[count++] = starts[i];
    }
    fresh.length = count;
    return fresh;
  }
}
