import type { Fields } from '../support/objects.js';
import type { Comparator, MarkValue } from './value.js';

/** One end of a window. */
export interface Bound {
  readonly value: MarkValue;
  readonly inclusive: boolean;
}

/** A range of a mark's field. A missing end is open. */
export interface Window {
  readonly lower?: Bound;
  readonly upper?: Bound;
}

export function including(value: MarkValue): Bound {
  return { value, inclusive: true };
}

export function excluding(value: MarkValue): Bound {
  return { value, inclusive: false };
}

export function between(lower: Bound | undefined, upper: Bound | undefined): Window {
  return { ...(lower && { lower }), ...(upper && { upper }) };
}

/** The query operators that match a window. */
export function operatorsOf({ lower, upper }: Window): Fields {
  return {
    ...(lower && { [lower.inclusive ? '$gte' : '$gt']: lower.value }),
    ...(upper && { [upper.inclusive ? '$lte' : '$lt']: upper.value }),
  };
}

/** Arithmetic on values and windows, in the order that the server gives them. */
export class Order {
  constructor(readonly compare: Comparator) {}

  min(...values: (MarkValue | undefined)[]): MarkValue {
    return values.filter((value) => value !== undefined).reduce((a, b) => (this.compare(b, a) < 0 ? b : a));
  }

  max(...values: (MarkValue | undefined)[]): MarkValue {
    return values.filter((value) => value !== undefined).reduce((a, b) => (this.compare(b, a) > 0 ? b : a));
  }

  isBelow(value: MarkValue, { lower }: Window): boolean {
    return lower !== undefined && (this.compare(value, lower.value) || (lower.inclusive ? 1 : -1)) < 0;
  }

  isAbove(value: MarkValue, { upper }: Window): boolean {
    return upper !== undefined && (this.compare(value, upper.value) || (upper.inclusive ? -1 : 1)) > 0;
  }

  contains(window: Window, value: MarkValue): boolean {
    return !this.isBelow(value, window) && !this.isAbove(value, window);
  }

  isEmpty(window: Window): boolean {
    const { lower, upper } = window;
    if (!lower || !upper) return false;
    return this.isAbove(lower.value, window) || this.isBelow(upper.value, window);
  }

  intersect(a: Window, b: Window): Window {
    const lower = !a.lower || this.isBelow(a.lower.value, b) ? b.lower : a.lower;
    const upper = !a.upper || this.isAbove(a.upper.value, b) ? b.upper : a.upper;
    return between(lower, upper);
  }

  /** The smallest window that holds both. */
  hull(a: Window, b: Window): Window {
    const lower = a.lower && b.lower && (this.isBelow(b.lower.value, a) ? b.lower : a.lower);
    const upper = a.upper && b.upper && (this.isAbove(b.upper.value, a) ? b.upper : a.upper);
    return between(lower, upper);
  }

  /** Whether `outer` holds all of `inner`. */
  covers(outer: Window, inner: Window): boolean {
    const { lower, upper } = this.intersect(inner, outer);
    return this.isSame(lower, inner.lower) && this.isSame(upper, inner.upper);
  }

  /** The same values as the windows hold, in ascending windows that do not overlap. All need both ends. */
  union(windows: readonly Window[]): Window[] {
    const merged: Window[] = [];
    const ascending = windows
      .filter((window) => !this.isEmpty(window))
      .sort((a, b) => this.compare(a.lower!.value, b.lower!.value));
    for (const window of ascending) {
      const last = merged.at(-1);
      if (last && !this.isAbove(window.lower!.value, last)) merged[merged.length - 1] = this.hull(last, window);
      else merged.push(window);
    }
    return merged;
  }

  private isSame(a: Bound | undefined, b: Bound | undefined): boolean {
    return a && b ? a.inclusive === b.inclusive && this.compare(a.value, b.value) === 0 : a === b;
  }
}
