import type { Timestamp } from 'mongodb';
import type { IdKey } from '../bson/ids.js';
import type { TargetLoss } from '../changes/target-loss.js';
import { TargetTracker } from '../changes/target-tracker.js';
import { ChangeWindow, type WindowPart } from '../changes/window.js';
import { changeScan } from '../reader/change-mark.js';
import type { Reading } from '../reader/reading.js';
import type { Scan } from '../reader/scan-types.js';
import { Log } from '../support/logger.js';
import { isPlainObject } from '../support/objects.js';
import { malformed, packMessage, type ChangePiece, type ChangeReport, type PackedMessage } from './messages.js';
import { sourceAt } from './pieces.js';

/** What a piece carries so that its worker can tell that a target has lost rows. Earlier releases send and read none. */
export interface PieceWitnesses {
  readonly values: Readonly<Record<string, string>>;
  readonly readerHash: string;
  readonly takesSample: boolean;
}

/** What a worker has made of them. */
export interface WitnessReport {
  /** Null for one that is gone. */
  readonly changed: Readonly<Record<string, string | null>>;
  readonly losses: readonly TargetLoss[];
}

export function packPart({ ids, ranges }: WindowPart): Pick<ChangePiece, 'ids' | 'ranges'> {
  const text = (key: IdKey): string => Buffer.from(key, 'latin1').toString('base64');
  return {
    ids: [...ids].map(text),
    ranges: ranges.map(({ from, below }) => ({ from: from && text(from), below: below && text(below) })),
  };
}

function unpackPart({ ids, ranges }: ChangePiece): WindowPart {
  const key = (text: string): IdKey => Buffer.from(text, 'base64').toString('latin1');
  return {
    ids: new Set(ids.map(key)),
    ranges: ranges.map(({ from, below }) => ({ from: from && key(from), below: below && key(below) })),
  };
}

export function isChangeReport(report: unknown): report is ChangeReport & { witnesses?: WitnessReport } {
  return isPlainObject(report) && Array.isArray(report.targets) && Array.isArray(report.warnings);
}

function changesTo(given: PieceWitnesses['values'], now: ReadonlyMap<string, string>): WitnessReport['changed'] {
  const keys = [...Object.keys(given), ...now.keys()].filter((key) => given[key] !== now.get(key));
  return Object.fromEntries(keys.map((key) => [key, now.get(key) ?? null]));
}

/** A worker's scan of one piece, and the report to make once the handler has returned. */
export function changePieceScan(
  reading: Reading,
  shared: Map<string, unknown>,
  piece: ChangePiece & { readonly witnesses?: PieceWitnesses },
  claim: NonNullable<Scan['claim']>,
  confirm: () => Promise<void>,
): { scan: Scan; report(): ChangeReport & { witnesses: WitnessReport } } {
  const { ids, ranges, known, written, beginsCopy } = piece;
  if (![ids, ranges, known, written].every(Array.isArray)) throw malformed();
  const warnings: PackedMessage[] = [];
  const log = new Log(({ message, reason, facts }) => void warnings.push(packMessage(message, reason, facts)));
  const { values: given = {}, readerHash, takesSample = false } = piece.witnesses ?? {};
  const witnesses = new Map(Object.entries(given));
  const losses: TargetLoss[] = [];
  const onLoss = piece.witnesses && ((loss: TargetLoss): void => void losses.push(loss));
  const targets = new TargetTracker(reading.mark!.name, log, known, beginsCopy, {
    witnesses,
    readerHash,
    takesSample,
    onLoss,
  });
  targets.add(written);
  const [collation, times] = ['collation', 'times'].map((name) => {
    const fields = shared.get(name) as Map<string, unknown> | undefined;
    return fields && Object.fromEntries(fields);
  });
  const window = new ChangeWindow({
    ...unpackPart(piece),
    source: sourceAt(reading, shared),
    // Its numbers have come back as Int32 objects.
    collation: collation && JSON.parse(JSON.stringify(collation)),
    times: times as { after: Timestamp; upTo: Timestamp } | undefined,
    ...(shared.has('copiedSince') && { copiedSince: shared.get('copiedSince') as Timestamp }),
    targets,
    confirm,
  });
  return {
    scan: changeScan(reading.query, window, claim),
    report: () => ({
      targets: targets.notes.slice(written.length),
      warnings: warnings.map(({ message }) => message),
      packedWarnings: warnings,
      witnesses: { changed: changesTo(given, witnesses), losses },
      deletes: window.areDeletesTaken ? 'taken' : window.owesDeletes ? 'owed' : 'none',
    }),
  };
}
