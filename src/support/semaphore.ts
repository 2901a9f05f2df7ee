import { abortable } from './abort.js';

/** A first-come, first-served semaphore with two lanes. Urgent work goes first, and `reserved` permits are for it alone. */
export class Semaphore {
  readonly #waiting = { urgent: [] as (() => void)[], usual: [] as (() => void)[] };
  readonly #taken = { urgent: 0, usual: 0 };

  constructor(
    private readonly size: number,
    private readonly reserved: number,
  ) {}

  get isWriting(): boolean {
    return this.#taken.usual > 0;
  }

  /** Waits for a permit, and gives the call that releases it. */
  async acquire(isUrgent: boolean, signal?: AbortSignal): Promise<() => void> {
    const lane = isUrgent ? 'urgent' : 'usual';
    const end = (): void => {
      this.#taken[lane]--;
      this.#admit();
    };
    const begun = new Promise<void>((begin) => {
      this.#waiting[lane].push(begin);
      this.#admit();
    });
    await abortable(begun, signal, end);
    return end;
  }

  async run<Result>(isUrgent: boolean, work: () => Promise<Result>): Promise<Result> {
    const end = await this.acquire(isUrgent);
    try {
      return await work();
    } finally {
      end();
    }
  }

  #admit(): void {
    const [waiting, taken] = [this.#waiting, this.#taken];
    while (taken.urgent + taken.usual < this.size) {
      const mayWrite = waiting.usual.length > 0 && taken.usual < this.size - this.reserved;
      // Avoid starvation: one permit goes to usual work even while urgent work waits.
      const isWritersTurn = mayWrite && (waiting.urgent.length === 0 || (taken.usual === 0 && taken.urgent > 0));
      const lane = isWritersTurn ? 'usual' : 'urgent';
      const begin = waiting[lane].shift();
      if (!begin) return;
      taken[lane]++;
      begin();
    }
  }
}
