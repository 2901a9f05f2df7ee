import type { Timestamp } from 'mongodb';
import type { IdKey } from '../bson/ids.js';
import { TargetTracker } from '../changes/target-tracker.js';
import { ChangeWindow, type WindowPart } from '../changes/window.js';
import { changeScan } from '../reader/change-mark.js';
import type { Reading } from '../reader/reading.js';
import type { Scan } from '../reader/scan-types.js';
import { Log } from '../support/logger.js';
import { isPlainObject } from '../support/objects.js';
import { malformed, packMessage, type ChangePiece, type ChangeReport, type PackedMessage } from './messages.js';
import { sourceAt } from './pieces.js';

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

export function isChangeReport(report: unknown): report is ChangeReport {
  return isPlainObject(report) && Array.isArray(report.targets) && Array.isArray(report.warnings);
}

/** A worker's scan of one piece, and the report to make once the handler has returned. */
export function changePieceScan(
  reading: Reading,
  shared: Map<string, unknown>,
  piece: ChangePiece,
  claim: NonNullable<Scan['claim']>,
  confirm: () => Promise<void>,
): { scan: Scan; report(): ChangeReport } {
  const { ids, ranges, known, written, beginsCopy } = piece;
  if (![ids, ranges, known, written].every(Array.isArray)) throw malformed();
  const warnings: PackedMessage[] = [];
  const log = new Log(({ message, reason, facts }) => void warnings.push(packMessage(message, reason, facts)));
  const targets = new TargetTracker(reading.mark!.name, log, known, beginsCopy);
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
      deletes: window.areDeletesTaken ? 'taken' : window.owesDeletes ? 'owed' : 'none',
    }),
  };
}
