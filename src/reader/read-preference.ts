import { ReadPreference, type ReadConcernLevel, type ReadPreferenceMode } from 'mongodb';
import { badOption, is, isObject, Mandatory, Optional, parseOptions, rule, type Rule } from '../support/options.js';
import { oneOf, text } from '../support/spec.js';

type TagSet = Readonly<Record<string, string>>;

export const READ_PREFERENCES = ['primary', 'primaryPreferred', 'secondary', 'secondaryPreferred', 'nearest'] as const;
export const READ_CONCERNS = ['local', 'available', 'majority', 'linearizable', 'snapshot'] as const;

export class ReadPreferenceRules {
  @Mandatory(is.oneOf(...READ_PREFERENCES), text)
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
  const subject = `${owner} readPreference`;
  // The driver's own class is welcome too.
  const plain = isObject(given) && typeof given.toJSON === 'function' ? given.toJSON() : given;
  const fields = typeof given === 'string' ? { mode: given } : plain;
  const aliases = { name: 'mode', tagSets: 'tags' };
  const { mode, tags, maxStalenessSeconds } = parseOptions(ReadPreferenceRules, fields, subject, { aliases });
  if (mode === 'primary' && (tags?.length || maxStalenessSeconds)) {
    const fault = 'there is only one primary, so tags and maxStalenessSeconds cannot choose. Use another mode.';
    throw badOption(subject, tags?.length ? 'tags' : 'maxStalenessSeconds', fault);
  }
  return new ReadPreference(mode, tags as TagSet[] | undefined, { maxStalenessSeconds });
}
