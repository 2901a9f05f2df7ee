export { freePort as closedPort } from '../../scripts/redis.js';
