const done = new WeakMap<object, Set<string>>();

/** True the first time that it is asked about this owner and key. A reader runs for many windows, and says things once. */
export function isFirstTime(owner: object, key: string): boolean {
  const keys = done.get(owner) ?? new Set<string>();
  done.set(owner, keys);
  return !keys.has(key) && Boolean(keys.add(key));
}
