// A new SeaweedFS stores nothing for its first 15 seconds, so these share one.
import './delta-log.js';
import './delta-purge.js';
import './delta-seeded.js';
import './files.js';
import './jobs.js';
import './workers.js';
