import type { Fields } from '../support/objects.js';

const MUST_COME_FIRST = [
  '$geoNear',
  '$search',
  '$searchMeta',
  '$vectorSearch',
  '$collStats',
  '$indexStats',
  '$planCacheStats',
  '$listSearchIndexes',
];

const KEEP_ID = ['$match', '$redact', '$lookup', '$graphLookup', '$addFields', '$set', '$project', '$unset'];
const BY_DOCUMENT = [...KEEP_ID, '$unwind', '$replaceRoot', '$replaceWith'];
const BLOCKING = ['$group', '$bucket', '$bucketAuto', '$count', '$sortByCount', '$facet'];

export function stageName(stage: Fields): string {
  return Object.keys(stage)[0];
}

export function searchesText(filter: unknown): boolean {
  const { $text, $and, $or } = (filter ?? {}) as Fields;
  return $text !== undefined || [$and, $or].some((clauses) => Array.isArray(clauses) && clauses.some(searchesText));
}

/** The filter as a `$match` before the stages, or after the first if the server allows nothing before that. */
export function pipelineOf(filter: Fields, stages: readonly Fields[] = []): Fields[] {
  if (Object.keys(filter).length === 0) return [...stages];
  const [first] = stages;
  const place = first && (MUST_COME_FIRST.includes(stageName(first)) || searchesText(first.$match)) ? 1 : 0;
  return stages.toSpliced(place, 0, { $match: filter });
}

/** False for stages that ask a search engine or the catalog instead. */
export function scansCollection([first]: readonly Fields[] = []): boolean {
  return !first || stageName(first) === '$geoNear' || !MUST_COME_FIRST.includes(stageName(first));
}

/** A search by text or by distance needs its own index. */
export function takesHint([first]: readonly Fields[] = []): boolean {
  return !first || (stageName(first) !== '$geoNear' && !searchesText(first.$match));
}

/** Whether the server has read all the input before it gives the first row. */
export function readsAllFirst(stages: readonly Fields[] = []): boolean {
  return stages.some((stage) => BLOCKING.includes(stageName(stage)));
}

/** The filters of the `$match` stages that see the source's own documents. */
export function leadingFilters(stages: readonly Fields[] = []): Fields[] {
  const end = stages.findIndex((stage) => stageName(stage) !== '$match');
  return stages.slice(0, end < 0 ? undefined : end).map((stage) => stage.$match as Fields);
}

/** Whether a stage gives the same output when its input comes in pieces. */
export function worksByDocument(stage: Fields): boolean {
  return BY_DOCUMENT.includes(stageName(stage)) && !searchesText(stage.$match);
}

/** In `$project`, a text or an array is a new value, even one that looks like 1. */
function includes(setting: unknown): boolean {
  return typeof setting !== 'string' && !Array.isArray(setting) && Number(setting) === 1;
}

/** Whether a stage gives at most one document for each, with the same `_id`. */
export function keepsId(stage: Fields): boolean {
  const name = stageName(stage);
  const body = stage[name] as Fields;
  if (!KEEP_ID.includes(name) || name === '$match' || name === '$redact') return KEEP_ID.includes(name);
  const isKept = (path: string): boolean => name === '$project' && path === '_id' && includes(body._id);
  const changed =
    name === '$unset'
      ? [body].flat()
      : name.endsWith('ookup')
        ? [body?.as]
        : Object.keys(body ?? {}).filter((path) => !isKept(path));
  return !changed.some((path) => /^_id(\.|$)/.test(String(path)));
}
