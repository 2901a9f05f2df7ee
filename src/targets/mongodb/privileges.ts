import { serverCodeOf } from '../../mongodb/driver-errors.js';
import type { Source } from '../../mongodb/source.js';
import { WriteError } from '../../support/errors.js';
import { printable, quote } from '../../support/text.js';

interface Privilege {
  /** An empty name stands for all. */
  readonly resource: { readonly db?: string; readonly collection?: string; readonly anyResource?: boolean };
  readonly actions: readonly string[];
}

/**
 * Throws if the user's roles lack an action on the collection, or on a staging collection, which no role can name.
 * Passes where nobody is logged in, or where the server will not tell.
 */
export async function checkPrivileges(
  { connection, collection: target }: Source,
  needed: readonly string[],
  onStaging: boolean,
): Promise<void> {
  const { database } = connection;
  const status = await connection
    .use("look up the user's roles", ({ db }) => db.command({ connectionStatus: 1, showPrivileges: true }))
    // The strict Stable API has no such command.
    .catch((error) => (serverCodeOf(error) === undefined ? Promise.reject(error) : undefined));
  const user = status?.authInfo?.authenticatedUsers?.[0]?.user;
  const privileges: Privilege[] | undefined = status?.authInfo?.authenticatedUserPrivileges;
  if (user === undefined || !privileges) return;
  const isMet = (action: string): boolean =>
    privileges.some(
      ({ resource, actions }) =>
        (actions.includes(action) || actions.includes('anyAction')) &&
        (resource.anyResource ||
          ((resource.db === '' || resource.db === database) &&
            (resource.collection === '' || (!onStaging && resource.collection === target)))),
    );
  const lacking = needed
    .filter((action) => !isMet(action))
    .map((action) => `${action} on ${onStaging ? 'a staging collection' : 'it'}`);
  if (lacking.length === 0) return;
  throw new WriteError(
    `Cannot write to ${printable(target)}: the roles of the user ${quote(user)} do not allow ${lacking.join(' or ')}. Grant it the readWrite role on ${printable(database)}.`,
    { target, written: 0, reason: 'privilegeMissing', facts: { user, database } },
  );
}
