import { t } from 'tidemark';

/** Each level has the `version` of its document, and the size of the array below it, so that a reader can tell a torn one. */
export const Cart = t.struct({
  _id: t.integer(),
  version: t.integer(),
  size: t.integer(),
  owner: t.struct({ city: t.string() }).optional(),
  items: t
    .array(
      t.struct({
        version: t.integer(),
        size: t.integer(),
        parts: t
          .array(t.struct({ version: t.integer(), name: t.string() }))
          .nullable()
          .optional(),
      }),
    )
    .nullable()
    .optional(),
});
