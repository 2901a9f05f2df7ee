import { evaluate } from './generate.js';

/**
 * Source code that stores a type's usual values in a generated loop, without a call. It does what the type's `decode`
 * does, sets `position` past the value and continues the loop. For any other value it falls through to `decode`.
 *
 * It sees the builder as `column`, its slot as `index`, the reply as `bytes` and `view`, and the value as `tag` and
 * `at`. It checks that the value ends by `limit`, and may read `SHORTCUT_REACH` bytes past that. `end` is its to use.
 */
export type Shortcut = string;

export const SHORTCUT_REACH = 8;

/**
 * A struct or array gets its own loop after so many values. A smaller read would end before the loop has paid. Waiting
 * longer lets V8 optimise the general loop first, about 20 ms of work that is then thrown away.
 */
export const VALUES_BEFORE_GENERATING = 100;

/** For values of `size` bytes. `store` may assume `condition`. */
export function fixedShortcut(tag: number, size: number, store: string, condition: string = 'true'): Shortcut {
  return `if (tag === ${tag} && at + ${size} <= limit && ${condition}) {
    ${store};
    position = at + ${size};
    continue;
  }`;
}

/** A reader meets few layouts, and a process that meets many must not keep them all. */
const MAX_LOOPS = 256;
const loops = new Map<string, unknown>();

/** Makes a loop that holds shortcuts. Equal sources share one function, which V8 then optimises only once. */
export function compileLoop<Loop>(source: string): Loop | undefined {
  if (!loops.has(source)) {
    if (loops.size >= MAX_LOOPS) loops.clear();
    loops.set(source, evaluate(source, {}));
  }
  return loops.get(source) as Loop | undefined;
}
