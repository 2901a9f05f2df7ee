import type { Connector, InitChoices } from '../../src/databases/connector.js';
import { CONNECTORS } from '../../src/registry.js';
import { ConfigError } from '../../src/support/errors.js';

export const FLAGS: Readonly<Record<keyof InitChoices, string>> = {
  nested: '--nested',
  names: '--names',
  schema: '--schema',
  copyIndexes: '--copy-indexes',
};

export function givenIn(choices: InitChoices): (keyof InitChoices)[] {
  return (Object.keys(FLAGS) as (keyof InitChoices)[]).filter((key) => choices[key] !== undefined);
}

/** The choices of a request. Throws for one that is another destination's. */
export function choicesFor(connector: Connector, request: InitChoices): InitChoices {
  const given = givenIn(request);
  for (const key of given) {
    const takes = ({ init }: Connector): boolean => key in (init?.choices ?? {});
    if (takes(connector)) continue;
    throw new ConfigError(`${FLAGS[key]} is for a copy in ${CONNECTORS.find(takes)!.server!.name}. Leave it out.`);
  }
  return Object.fromEntries(given.map((key) => [key, request[key]]));
}
