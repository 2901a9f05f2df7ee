import type { Scenario } from '../scenario.js';
import { changeBacklog, changeLatency, firstCopy } from './changes.js';
import { deltaChanges, deltaCopy, deltaScale, deltaWindows } from './delta.js';
import { distributed } from './distributed.js';
import { evolveBacklog, evolveCopy, evolveLatency } from './evolve.js';
import { files } from './files.js';
import { followMany } from './follow-many.js';
import { idleRun } from './idle-run.js';
import { limitedRate } from './limited-rate.js';
import { importTime, largeDocuments, smallWindow } from './limits.js';
import { scrapedBacklog, scrapeMany } from './monitoring.js';
import { postgresExisting, postgresNew } from './postgres.js';
import { readModels } from './read-models.js';
import { readOrders } from './read-orders.js';
import { readShapes } from './read-shapes.js';
import { resyncCollection, resyncPostgres } from './resync.js';
import { scale } from './scale.js';
import { postgresFields, postgresNested } from './shaping.js';
import { sourceCost } from './source-cost.js';
import { verifyCollection, verifyPostgres } from './verify.js';
import { copy, insert, replaceExisting, replaceNew } from './writes.js';

export const scenarios: Readonly<Record<string, Scenario>> = {
  'read-orders': readOrders,
  'read-models': readModels,
  ...readShapes,
  ...sourceCost,
  insert,
  'replace-new': replaceNew,
  'replace-existing': replaceExisting,
  copy,
  'change-backlog': changeBacklog,
  'first-copy': firstCopy,
  'change-latency': changeLatency,
  'follow-many': followMany,
  'scraped-backlog': scrapedBacklog,
  'scrape-many': scrapeMany,
  'evolve-copy': evolveCopy,
  'evolve-backlog': evolveBacklog,
  'evolve-latency': evolveLatency,
  'postgres-new': postgresNew,
  'postgres-existing': postgresExisting,
  'postgres-nested': postgresNested,
  'postgres-fields': postgresFields,
  'verify-collection': verifyCollection,
  'verify-postgres': verifyPostgres,
  'resync-collection': resyncCollection,
  'resync-postgres': resyncPostgres,
  ...files,
  'delta-copy': deltaCopy,
  'delta-changes': deltaChanges,
  'delta-scale': deltaScale,
  'delta-windows': deltaWindows,
  import: importTime,
  'idle-run': idleRun,
  'small-window': smallWindow,
  'limited-rate': limitedRate,
  'large-documents': largeDocuments,
  scale,
  distributed,
};
