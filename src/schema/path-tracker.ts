import { ConfigError } from '../support/errors.js';
import { quote, shorten } from '../support/text.js';

/** The field that a walk through a schema has reached, for its errors. */
export class PathTracker {
  readonly path: string[] = [];

  /** An error leaves the path as it was where it arose. */
  under<Result>(name: string, work: () => Result): Result {
    this.path.push(name);
    const result = work();
    this.path.pop();
    return result;
  }

  /** Adds the field's path to the errors of `work`. */
  locating<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (cause) {
      if (!(cause instanceof ConfigError)) throw cause;
      const place = this.path.length > 0 ? `the field ${quote(shorten(this.path.join('.'), 200))}` : 'its top';
      throw new ConfigError(`The schema has an error at ${place}: ${cause.message}`);
    }
  }
}
