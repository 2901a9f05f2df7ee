/** A row that cannot be written, by its place in a request. The write adds its id and the counts. */
export class RefusedRow extends Error {
  constructor(
    readonly index: number,
    fault: string,
    readonly remedy: string,
    options?: ErrorOptions,
  ) {
    super(fault, options);
  }
}
