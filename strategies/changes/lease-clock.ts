import { randomUUID } from 'node:crypto';

const TOKEN = /^([0-9a-f-]{36})@(\d+)\//;
const MAX_DEAD_PROCESSES = 100;

let own: { readonly id: string; steady: number; wall: number; now: number } | undefined;

/** Milliseconds that never run back, as the wall clock can, and go on while a machine sleeps, as the steady one does not. */
export function leaseClock(): number {
  const [steady, wall] = [performance.now(), Date.now()];
  own ??= { id: randomUUID(), steady, wall, now: 0 };
  // The wall clock has whole milliseconds, and its rounding must not add up.
  own.now += Math.max(steady - own.steady, wall - own.wall - 1);
  [own.steady, own.wall] = [steady, wall];
  return own.now;
}

/** The start of a token: this process, and the time by its clock. */
export function stampOf(time: number): string {
  return `${own!.id}@${Math.ceil(time)}/`;
}

/** For each process that has let a lease run out: its time in that lease, and when we first saw that, by our steady clock. */
const dead = new Map<string, { readonly time: number; readonly seenAt: number; readonly leaseMs: number }>();

export function noteDeath(token: string, seenAt: number, leaseMs: number): void {
  const [, id, time] = TOKEN.exec(token) ?? [];
  if (id === undefined) return;
  dead.set(id, { time: Number(time), seenAt, leaseMs });
  if (dead.size > MAX_DEAD_PROCESSES) dead.delete(dead.keys().next().value!);
}

/**
 * The least age of a token at `askedAt`, from what another lease of its process has shown of that process's clock. So
 * one wait does for all the leases of a killed job. Two clocks drift apart, so it counts on them for two leases at most.
 */
export function provenAge(token: string, askedAt: number): number {
  const [, id, time] = TOKEN.exec(token) ?? [];
  const death = dead.get(id);
  return death ? death.time + Math.min(askedAt - death.seenAt, 2 * death.leaseMs) - Number(time) : 0;
}
