import type { Connection } from '../../src/mongodb/connection.js';
import type { Log } from '../../src/support/logger.js';
import { getOrAdd } from '../../src/support/objects.js';
import { messageOf } from '../../src/support/text.js';
import type { Stream } from '../stream.js';
import type { Lane } from '../supervisor.js';
import { eventOf, type JobEvent } from './events.js';
import { StreamMonitor } from './stream-monitor.js';
import type { JobView } from './view.js';

export interface MonitorSettings {
  readonly log: Log;
  laneOf?(stream: Stream): Lane;
  readonly onEvent?: ((event: JobEvent) => unknown) | undefined;
}

/** Keeps the view of one call of `run` or `follow`, and hands its events to the caller. */
export class JobMonitor {
  /** How much history each source's oplog holds. The sampler fills it. */
  readonly oplogSpans = new Map<Connection, number | undefined>();
  private readonly startedAt = new Date();
  private readonly monitors = new Map<Stream, StreamMonitor>();
  private hasListenerFailed = false;

  constructor(private readonly settings: MonitorSettings) {}

  get size(): number {
    return this.monitors.size;
  }

  get streams(): StreamMonitor[] {
    return [...this.monitors.values()];
  }

  get view(): JobView {
    const streams = this.streams.map((stream) => stream.view(this.oplogSpans));
    return { ok: streams.every(({ ok }) => ok), startedAt: this.startedAt, streams };
  }

  /** A stream is in the view from the first call for it. */
  of(stream: Stream): StreamMonitor {
    const lane = this.settings.laneOf?.(stream) ?? 'once';
    return getOrAdd(this.monitors, stream, () => new StreamMonitor(stream, this.emit, lane));
  }

  /** While `work` goes on, the job's warnings are events too. */
  async during<Result>(work: () => Promise<Result>): Promise<Result> {
    const unsubscribe = this.settings.log.subscribe({
      onWarning: (warning) => {
        // The stream's monitor has told of it.
        if (warning.reason === 'streamFailed') return;
        const event = eventOf(warning);
        const { mark } = warning.facts;
        const owner = mark === undefined ? undefined : [...this.monitors.keys()].find((each) => each.mark === mark);
        this.emit({ ...event, stream: event.stream ?? owner?.name ?? null });
      },
      onNotice: (message) => this.emit({ time: new Date(), level: 'info', type: 'notice', stream: null, message }),
    });
    try {
      return await work();
    } finally {
      for (const monitor of this.streams) monitor.stop();
      unsubscribe();
    }
  }

  /** No stream waits for the listener, or fails by it. */
  private readonly emit = (event: JobEvent): void => {
    const { onEvent, log } = this.settings;
    if (!onEvent) return;
    (async () => onEvent(event))()
      .catch((error) => {
        if (this.hasListenerFailed) return;
        this.hasListenerFailed = true;
        log.warn(
          `onEvent has thrown: ${messageOf(error)}. The job goes on, and says this only once.`,
          'listenerFailed',
          { error },
        );
      })
      // The logger may be broken too.
      .catch(() => {});
  };
}
