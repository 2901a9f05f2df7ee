import type { Partition, Partitioner } from './partitioner.js';

/** Reads with one cursor, in the order that the server chooses. */
export class SinglePartitioner implements Partitioner {
  partition(): Partition[] {
    return [{}];
  }
}
