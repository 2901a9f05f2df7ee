import { BSON } from 'mongodb';
import type { RawDocuments } from '../bson/documents.js';
import { isRetryable, serverCodeOf } from '../mongodb/driver-errors.js';
import { canScan, hasMoved } from '../mongodb/natural-scan.js';
import type { Query, ScanToken } from '../mongodb/query.js';
import type { Reply } from '../mongodb/replies.js';
import type { Source } from '../mongodb/source.js';
import { ConnectionError } from '../support/errors.js';
import { isPlainObject, type Fields } from '../support/objects.js';
import { printable } from '../support/text.js';

/** How far a first copy's scan has come. A member keeps its documents in the order of their record ids, which start at 1. */
export interface ScanPlace {
  readonly after: ScanToken | undefined;
  /** The highest record id when the scan began. Later documents come as changes, so one that is inserted again is not read twice. */
  readonly last: number;
  /** About how many documents have been scanned. */
  readonly done: number;
  /** A token does not tell apart the members that were made from one backup. */
  readonly member: string;
  /** Set while the documents may lack a checkpoint. A server that crashes then replays them in another order. */
  readonly process: { readonly id: string; readonly until: number } | undefined;
}

/** A server takes one every minute. */
const CHECKPOINT_WITHIN_MS = 5 * 60_000;
/** So few documents cost less to scan twice than to ask for in halves. */
const FEW_DOCUMENTS = 500;
const RECORD_ID = { _id: 0, at: { $meta: 'recordId' } };

function recordIdOf(token: ScanToken | undefined): number {
  return token === undefined ? 0 : Number(BSON.deserialize(Buffer.from(token, 'base64')).$recordId);
}

export function isScanPlace(place: unknown): place is ScanPlace {
  if (!isPlainObject(place) || typeof place.after !== 'string') return false;
  try {
    return [recordIdOf(place.after), place.last, place.done].every(Number.isSafeInteger);
  } catch {
    return false;
  }
}

/** Undefined where each query may go to another member. */
async function memberOf(source: Source): Promise<{ name: string; process: string; now: number } | undefined> {
  const { mode } =
    source.settings.readPreference ??
    (await source.connection.use(`read ${source.collection}`, async ({ db }) => db.readPreference));
  if (mode !== 'primary' && mode !== 'primaryPreferred') return undefined;
  const { me, topologyVersion, localTime } = await source.command({ hello: 1 });
  return me && { name: me, process: String(topologyVersion?.processId), now: Number(localTime) };
}

/** The start of a scan, or undefined where there can be none. */
export async function beginScan(source: Source, filter: Fields): Promise<ScanPlace | undefined> {
  const member = await memberOf(source);
  // A clustered collection has no such record ids, and its ranges are parts of a scan already.
  if (!member || !(await canScan(source, { filter: {} })) || source.isClustered) return undefined;
  if (Object.keys(filter).length > 0 && !(await takesFilter(source))) return undefined;
  const last = Number((await source.firstDocument({ filter: {}, hint: { $natural: -1 }, projection: RECORD_ID }))?.at);
  if (!Number.isSafeInteger(last)) return undefined;
  const process = { id: member.process, until: member.now + CHECKPOINT_WITHIN_MS };
  return { after: undefined, last, done: 0, member: member.name, process };
}

/** Whether a scan with a filter gives tokens too. In MongoDB 7.0 it does not. */
async function takesFilter(source: Source): Promise<boolean> {
  try {
    let token: ScanToken | undefined;
    for await (const reply of source.replies(
      limited({ filter: { $expr: true }, projection: { _id: 1 } }, undefined, 1),
    ))
      ({ token } = reply);
    return token !== undefined;
  } catch (error) {
    if (serverCodeOf(error) === undefined || isRetryable(error)) throw error;
    return false;
  }
}

/** The place, if the source still has its documents in that order. */
export async function stillValid(source: Source, place: ScanPlace): Promise<ScanPlace | undefined> {
  const member = await memberOf(source);
  const { process } = place;
  if (member?.name !== place.member || (process && process.id !== member.process)) return undefined;
  return process && member.now > process.until ? { ...place, process: undefined } : place;
}

/**
 * One window of a first copy's scan. The first read that has scanned `size` documents sets its end, and every other read
 * stops there too. Each has cursors of its own, so nothing that was fetched outlives the window.
 */
export class CopyScan {
  /** The record id at which it ends. */
  private bound: number | undefined;
  /** The furthest that any read has come. */
  private reached: ScanToken | undefined;
  private hasMoved = false;
  private ending: Promise<ScanPlace | 'complete' | 'moved'> | undefined;

  constructor(
    private readonly source: Source,
    private readonly start: ScanPlace,
    private readonly size: number,
  ) {
    this.reached = start.after;
  }

  /** Where the next window starts. After a move to another member, this one may lack rows. */
  end(): Promise<ScanPlace | 'complete' | 'moved'> {
    return (this.ending ??= this.findEnd());
  }

  async *replies(query: Query, signal?: AbortSignal): AsyncGenerator<RawDocuments> {
    try {
      yield* this.read(query, signal);
    } catch (error) {
      if (!hasMoved(error)) throw error;
      this.hasMoved = true;
    }
  }

  private async findEnd(): Promise<ScanPlace | 'complete' | 'moved'> {
    const { source, start, size } = this;
    // A block need not read its window to the end.
    if (this.bound === undefined)
      for await (const ids of this.replies({ filter: {}, projection: { _id: 1 } })) void ids;
    const place = this.hasMoved ? undefined : await stillValid(source, start);
    if (!place) return 'moved';
    return this.bound === start.last ? 'complete' : { ...place, after: this.reached, done: start.done + size };
  }

  private get highest(): number {
    return this.bound ?? this.start.last;
  }

  /**
   * The server takes no upper end, so a reply that passes it is dropped, and half as many documents are asked for. Any
   * delete makes a query for all the record ids that are left pass the end, so each goes only half the way.
   */
  private async *read(query: Query, signal: AbortSignal | undefined): AsyncGenerator<RawDocuments> {
    let { after } = this.start;
    for (let most = this.size, isNearEnd = false; recordIdOf(after) < this.highest;) {
      const ahead = this.highest - recordIdOf(after);
      const limit = Math.min(most, ahead > FEW_DOCUMENTS ? Math.ceil(ahead / 2) : ahead);
      let token: ScanToken | undefined;
      const admit = (reply: Reply): Reply => (({ token } = reply), reply);
      /** Moves on to the latest reply's token, unless that lies beyond the end. */
      const moveOn = (): boolean => {
        if (recordIdOf(token) > this.highest) return false;
        after = token ?? after;
        if (recordIdOf(after) > recordIdOf(this.reached)) this.reached = after;
        return true;
      };
      const resumption = { admit, restart: async () => undefined };
      for await (const reply of this.source.replies(limited(query, after, limit), resumption, signal)) {
        if (!moveOn()) break;
        yield reply;
      }
      const isWithin = moveOn();
      if (token === undefined) await this.checkNoneLeft(after, limit);
      if (token === undefined || (!isWithin && limit === 1)) break;
      if ((isNearEnd ||= !isWithin)) most = Math.ceil(limit / 2);
      else if (limit < most) most -= limit;
      else {
        this.bound ??= recordIdOf(this.reached);
        most = this.size;
      }
    }
    this.bound ??= this.start.last;
  }

  /** A reply without a token is taken for the end of the collection. No manual promises that. */
  private async checkNoneLeft(after: ScanToken | undefined, skip: number): Promise<void> {
    const { source } = this;
    const next = await source.firstDocument({ filter: {}, natural: { after }, skip, projection: RECORD_ID });
    if (!next || Number(next.at) > this.highest) return;
    throw new ConnectionError(
      `The server does not say where its scan of ${printable(source.collection)} goes on. Set the reader's concurrency, so that the first copy reads ranges of _id.`,
    );
  }
}

/** The limit goes before the filter, so that it counts the documents that are scanned. */
function limited({ filter, projection, ...rest }: Query, after: ScanToken | undefined, limit: number): Query {
  const query = { ...rest, filter: {}, natural: { after } };
  if (Object.keys(filter).length === 0) return { ...query, projection, limit };
  // A server can crash on a token if it moves later stages into the scan. This leaves it the plan of a plain find.
  const scan = [{ $limit: limit }, { $_internalInhibitOptimization: {} }];
  return { ...query, stages: [...scan, { $match: filter }, ...(projection ? [{ $project: projection }] : [])] };
}
