/** A scratch array that all encoders share. Encoding never awaits, so no two use it at once. */
export class Scratch {
  private numbers = new Int32Array(0);

  /** At least `length` numbers, with undefined contents. */
  take(length: number): Int32Array {
    if (length > this.numbers.length) this.numbers = new Int32Array(Math.ceil(1.25 * length));
    return this.numbers;
  }
}
