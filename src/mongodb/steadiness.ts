import type { Document, Hint } from 'mongodb';
import type { Fields } from '../support/objects.js';
import { isObject } from '../support/options.js';
import { stagesIn } from './catalog.js';
import { clausesOf } from './clauses.js';

/**
 * A cursor is not a snapshot. A write can move a document's index entry from ahead of the cursor to behind it, and
 * the document is then never given. A plan is steady if no write can do that to a document that keeps matching.
 */
export interface Steadiness {
  /** Whether every plan that the server may choose is steady. */
  readonly isSteady: boolean;
  /** The steady index that the planner ranks first, if there is one that holds every document. */
  readonly steadyIndex: string | undefined;
}

/** A document keeps its place in a collection, and a bucket its place in a time series. */
export const COLLECTION_ORDER: Hint = { $natural: 1 };

const OTHER_COLLECTIONS = ['$lookup', '$unionWith', '$graphLookup', '$facet'];

/** Each shard's winning plan and then its others, whichever server version or topology gave them. */
function plansIn(explained: unknown): unknown[] {
  if (Array.isArray(explained)) return explained.flatMap(plansIn);
  if (!isObject(explained)) return [];
  const { winningPlan, rejectedPlans = [] } = explained as Document;
  if (winningPlan) return winningPlan.shards ? plansIn(winningPlan.shards) : [winningPlan, ...rejectedPlans];
  return Object.entries(explained).flatMap(([key, part]) =>
    ['command', ...OTHER_COLLECTIONS].includes(key) ? [] : plansIn(part),
  );
}

/** The server prints a single value as "[x, x]". */
function isOnePoint(intervals: unknown): boolean {
  if (!Array.isArray(intervals) || intervals.length !== 1) return false;
  const text = String(intervals[0]);
  const value = text.slice(1, text.length / 2 - 1);
  return text === `[${value}, ${value}]`;
}

function keepsPlaces({ stage, keyPattern, indexBounds }: Document, fixedPaths: readonly string[]): boolean {
  if (stage !== 'IXSCAN') return false;
  const paths = Object.keys(keyPattern);
  // The _id gives each document a place of its own, which no later field can change.
  const ordering = paths.includes('_id') ? paths.slice(0, paths.indexOf('_id')) : paths;
  return ordering.every((path) => fixedPaths.includes(path) || isOnePoint(indexBounds?.[path]));
}

function holdsEveryDocument({ isSparse, isPartial, keyPattern }: Document): boolean {
  return !isSparse && !isPartial && !('$_path' in keyPattern);
}

/** `fixedPaths` are the fields that the documents in question do not change. */
export function steadinessOf(explained: Document, filter: Fields, fixedPaths: readonly string[]): Steadiness {
  const fixed = ['_id', ...fixedPaths];
  // Between two scans of one plan, a document can stop matching the later one and start to match the earlier.
  const allowsManyScans = clausesOf(filter).every(({ path }) => fixed.includes(path));
  const plans = plansIn(explained).map((plan) => {
    const scans = stagesIn(plan).filter(({ keyPattern }) => isObject(keyPattern));
    const isSteady = (scans.length <= 1 || allowsManyScans) && scans.every((scan) => keepsPlaces(scan, fixed));
    return { scans, isSteady };
  });
  const best = plans.find(({ scans, isSteady }) => isSteady && scans.length === 1 && holdsEveryDocument(scans[0]));
  return { isSteady: plans.every(({ isSteady }) => isSteady), steadyIndex: best?.scans[0].indexName };
}
