import { ReadPreference, type ReadConcernLevel, type ReadPreferenceMode } from 'mongodb';
import { badOption, is, isObject, Mandatory, Optional, parseOptions, rule, type Rule } from '../support/options.js';
import { oneOf, text } from '../support/spec.js';

type TagSet = Readonly<Record<string, string>>;

const MODES = ['primary', 'primaryPreferred', 'secondary', 'secondaryPreferred', 'nearest'];
export const READ_CONCERNS = ['local', 'available', 'majority', 'linearizable', 'snapshot'] as const;

export class ReadPreferenceRules {
  @Mandatory(is.oneOf(...MODES), text)
  mode!: ReadPreferenceMode;

  /** Tried in turn, until one matches a member. */
  @Optional(
    rule(
      'a list of tag sets, such as [{ dc: "east" }, {}]',
      (value) =>
        Array.isArray(value) && value.every((tags) => isObject(tags) && Object.values(tags).every(is.anyText.test)),
      { type: 'array' },
    ),
  )
  tags?: readonly TagSet[];

  @Optional(is.integer(90))
  maxStalenessSeconds?: number;
}

export type ReadPreferenceOption = ReadPreferenceMode | ReadPreferenceRules;
export type ReadConcernOption = ReadConcernLevel | { readonly level: ReadConcernLevel };

export const isReadConcern: Rule = rule(
  is.oneOf(...READ_CONCERNS).expected,
  (value) => READ_CONCERNS.some((level) => level === (isObject(value) ? value.level : value)),
  oneOf(...READ_CONCERNS),
);

export function parseReadPreference(given: unknown, owner: string): ReadPreference {
  const { mode, tags, maxStalenessSeconds } = parseOptions(
    ReadPreferenceRules,
    typeof given === 'string' ? { mode: given } : withoutDriverKeys(given),
    `${owner} readPreference`,
    {
      aliases: { name: 'mode', tagSets: 'tags' },
    },
  );
  if (mode === 'primary' && (tags?.length || maxStalenessSeconds)) {
    throw badOption(
      `${owner} readPreference`,
      tags?.length ? 'tags' : 'maxStalenessSeconds',
      `there is only one primary, so tags and maxStalenessSeconds cannot choose. Use another mode.`,
    );
  }
  return new ReadPreference(mode, tags as TagSet[] | undefined, { maxStalenessSeconds });
}

/** The driver's own class is welcome too. */
function withoutDriverKeys(given: unknown): unknown {
  return isObject(given) && typeof given.toJSON === 'function' ? given.toJSON() : given;
}
