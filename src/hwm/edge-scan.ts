import { allOf } from '../mongodb/query.js';
import type { Fields } from '../support/objects.js';
import { EdgeMatcher, type EdgeMatch } from './edge-matcher.js';
import { EdgeRecorder } from './edge-recorder.js';
import { idValueOf, type Edge } from './edge.js';
import type { MarkField } from './field.js';
import type { MarkValue } from './value.js';
import { between, excluding, including, operatorsOf, type Order, type Window } from './window.js';

/** A mark's value and edge, as they stand before or after a window. */
export interface MarkState {
  readonly value: MarkValue;
  readonly edge?: Edge;
}

export interface EdgeScanRequest {
  readonly order: Order;
  readonly before: MarkState | undefined;
  /** The part of the field that this window adds. */
  readonly fresh: Window;
  /** Whether to look for late documents below `fresh`, which the first window of a run does. */
  readonly looksBack: boolean;
  /** Whether `fresh` is delivered even where it is known, as an offset asks. */
  readonly rereads: boolean;
  readonly nextValue: MarkValue;
  readonly nextFloor: MarkValue;
}

/**
 * Lists the old edge and the next one, and works out what to deliver. Both come from the same listing, made before
 * the read, so a document enters the next edge only if it was delivered before or is about to be.
 * `filter` matches what is to be delivered, and is missing if that is nothing.
 */
export async function scanEdge(field: MarkField, request: EdgeScanRequest): Promise<{ filter?: Fields; edge: Edge }> {
  const { order, before, fresh, looksBack, rereads, nextValue, nextFloor } = request;
  const old = before?.edge;
  // A mark without an edge counts as having delivered all that ties with it.
  const reach =
    looksBack && before ? order.hull(fresh, between(including(old?.floor ?? before.value), fresh.upper)) : fresh;
  const span = old ? reach : fresh;
  const toList = [...zonesOfOldEdge(order, before), between(including(nextFloor), fresh.upper)];
  const zones = order.union(toList.map((zone) => order.intersect(zone, reach)));

  const matcher = new EdgeMatcher(order, old);
  const recorder = new EdgeRecorder(order, nextFloor, nextValue);
  /** Keeps what the old edge knows of the parts that this window does not list. */
  const carry = (isUnlisted: (from: MarkValue, to: MarkValue) => boolean): void => {
    for (const document of old?.documents ?? [])
      if (isUnlisted(document.value, document.value)) recorder.addDocument(document);
    for (const slice of old?.slices ?? []) if (isUnlisted(slice.from, slice.to)) recorder.addSlice(slice);
  };
  carry((_, to) => order.isBelow(to, reach));
  for (const zone of zones) {
    for await (const documents of field.list(zone)) {
      for (const document of documents) {
        recorder.addDocument(document);
        if (rereads && order.contains(fresh, document.value)) matcher.addNew(document);
        else if (old || order.contains(span, document.value)) matcher.add(document);
      }
    }
  }
  carry((from) => order.isAbove(from, reach) && !order.isBelow(from, reach));

  const match = matcher.finish();
  const hasLate = match.lowestNew !== undefined && order.isBelow(match.lowestNew, fresh);
  const range = hasLate ? span : fresh;
  const isAllKnown = match.lowestNew === undefined && zones.some((zone) => order.covers(zone, fresh));
  if (isAllKnown || order.isEmpty(range)) return { edge: recorder.finish() };
  const listed = zones.map((zone) => order.intersect(zone, range));
  const known = knownClauses(field.query.path, order, match, listed);
  const filter = allOf(field.within(range), known.length > 0 ? { $nor: known } : undefined);
  return { filter, edge: recorder.finish() };
}

/** From the floor to the mark, and apart from that whatever was delivered ahead of the clock. */
function zonesOfOldEdge(order: Order, before: MarkState | undefined): Window[] {
  if (!before?.edge) return [];
  const { floor, documents, slices } = before.edge;
  const values = [...documents.map(({ value }) => value), ...slices.flatMap(({ from, to }) => [from, to])];
  const ahead = values.filter((value) => !order.isBelow(value, { lower: excluding(before.value) }));
  const zones = [between(including(floor), including(before.value))];
  return ahead.length === 0 ? zones : [...zones, between(including(ahead[0]), including(ahead.at(-1)!))];
}

/** Filters for the known documents. An id counts only inside its listed zone: elsewhere it may be another version. */
function knownClauses(path: string, order: Order, match: EdgeMatch, zones: readonly Window[]): Fields[] {
  return zones.flatMap((zone) => {
    const ids = match.documents.filter(({ value }) => order.contains(zone, value)).map(idValueOf);
    const ranges = match.slices
      .filter(({ to }) => order.contains(zone, to))
      .map(({ from, to }) => ({ [path]: { $gte: from, $lte: to } }));
    return ids.length > 0 ? [allOf({ [path]: operatorsOf(zone) }, { _id: { $in: ids } })] : ranges;
  });
}
