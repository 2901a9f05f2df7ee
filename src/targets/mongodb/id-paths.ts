/** The id fields of a document as a tree, whose leaves are the ids. */
export type IdPaths = ReadonlyMap<string, IdPaths | 'id'>;

export function idPathsOf(paths: readonly string[]): IdPaths {
  const firstSteps = new Set(paths.map((path) => path.split('.')[0]));
  const below = (step: string): string[] =>
    paths.filter((path) => path.startsWith(`${step}.`)).map((path) => path.slice(step.length + 1));
  return new Map([...firstSteps].map((step) => [step, paths.includes(step) ? 'id' : idPathsOf(below(step))]));
}
