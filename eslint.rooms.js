// The direction of imports. docs/architecture.md says what each room is for.
import { dirname, relative, resolve, sep } from 'node:path';

/** A room imports from those in earlier rows. The rooms of one row know nothing of each other. */
const ROWS = [
  ['src/support'],
  ['src/bson'],
  ['src/schema', 'src/mongodb'],
  ['src/codec', 'src/partition', 'src/block'],
  ['src/hwm', 'src/changes'],
  ['src/batch'],
  ['src/reader', 'src/arrow', 'src/targets', 'hwm-store'],
  ['src/targets/mongodb', 'src/targets/files', 'strategies'],
  ['src/databases', 'src/bullmq'],
  ['src/spark'],
  ['jobs'],
  ['index', 'arrow', 'bullmq'],
  ['cli'],
];

const ROOMS = ROWS.flatMap((names, row) => names.map((name) => ({ name, row }))).sort(
  (a, b) => b.name.length - a.name.length,
);

function roomOf(file) {
  const path = `${relative(import.meta.dirname, file)
    .replaceAll(sep, '/')
    .replace(/\.[jt]s$/, '')}/`;
  const room = ROOMS.find(({ name }) => path.startsWith(`${name}/`));
  // A destination that is missing above must not pass for the code that all of them share.
  return room?.name === 'src/targets' && path.split('/').length > 4 ? undefined : room;
}

export const rooms = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const own = roomOf(context.filename);
    const check = ({ source }) => {
      if (!own || typeof source?.value !== 'string' || !source.value.startsWith('.')) return;
      const other = roomOf(resolve(dirname(context.filename), source.value));
      if (other === own || other?.row < own.row) return;
      const message = `${own.name} may not import from ${other?.name ?? source.value}. See eslint.rooms.js.`;
      context.report({ node: source, message });
    };
    return {
      Program: (node) => own || context.report({ node, message: 'Give this folder a place in eslint.rooms.js.' }),
      ImportDeclaration: check,
      ImportExpression: check,
      ExportNamedDeclaration: check,
      ExportAllDeclaration: check,
    };
  },
};
