import { MemoryHWMStore, type HWMStore } from 'tidemark';
import { vi } from 'vitest';
import { itemsUpTo, mirrored } from './mirror.js';

export const until = (check: () => unknown) => vi.waitFor(check, { timeout: 60_000, interval: 20 });

/** A user's store, which passes each call through `around`. */
export function usersStore(
  inner: Required<HWMStore> = new MemoryHWMStore(),
  around: (method: string, call: () => Promise<any>, args: any[]) => Promise<any> = (_, call) => call(),
): Required<HWMStore> {
  const methods = ['get', 'set', 'history', 'list', 'reset', 'getLease', 'setLease'] as const;
  const entries = methods.map((method) => [
    method,
    (...args: any[]) => around(method, () => Reflect.apply(inner[method], inner, args), args),
  ]);
  return Object.fromEntries(entries);
}

export async function withItems(...options: Parameters<typeof mirrored>) {
  const mirror = await mirrored(...options);
  await mirror.items.insertMany(itemsUpTo(2));
  return mirror;
}
