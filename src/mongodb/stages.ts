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

export function stageName(stage: Fields): string {
  return Object.keys(stage)[0];
}

function searchesText(filter: unknown): boolean {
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
