export { clausesOf as conditionsOf } from '../../mongodb/clauses.js';
