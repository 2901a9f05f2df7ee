import { setField, type Fields } from '../support/objects.js';

/** An object puts keys such as "2" first and in rising order, so the order that such a document had is kept beside it. */
const orders = new WeakMap<object, readonly string[]>();

export function objectOf(fields: readonly (readonly [string, unknown])[]): Fields {
  const document: Fields = {};
  let mayBeMoved = false;
  for (const [name, value] of fields) {
    setField(document, name, value);
    mayBeMoved ||= name.charCodeAt(0) >= 0x30 && name.charCodeAt(0) <= 0x39;
  }
  if (!mayBeMoved) return document;
  const names = fields.map(([name]) => name);
  if (Object.keys(document).some((name, i) => name !== names[i])) orders.set(document, names);
  return document;
}

export function hasOwnOrder(document: object): boolean {
  return orders.has(document);
}

/** As `Object.entries`, in the order in which the document was read. Keys that were added since come last. */
export function orderedEntries(document: Fields): [string, unknown][] {
  const order = orders.get(document);
  if (!order) return Object.entries(document);
  const names = new Set([...order.filter((name) => Object.hasOwn(document, name)), ...Object.keys(document)]);
  return Array.from(names, (name) => [name, document[name]]);
}
