// The direction of imports. docs/architecture.md says what each layer is for.
import { dirname, relative, resolve, sep } from 'node:path';

/** A layer imports from those in earlier rows. The layers of one row know nothing of each other. */
const ROWS = [
  ['src/support'],
  ['src/bson'],
  ['src/schema', 'src/mongodb', 'src/postgres'],
  ['src/codec', 'src/partition', 'src/block'],
  ['src/hwm', 'src/changes', 'src/json'],
  ['src/batch'],
  ['src/reader', 'src/arrow', 'src/targets', 'hwm-store'],
  ['src/targets/files/formats', 'src/targets/files/storage', 'src/targets/postgres/copy'],
  ['src/targets/mongodb', 'src/targets/postgres', 'src/targets/files', 'strategies'],
  ['src/databases', 'src/bullmq', 'src/verify'],
  ['src/spark'],
  ['jobs'],
  ['index', 'arrow', 'bullmq', 'postgres'],
  ['cli'],
];

/** Layers that know nothing of destinations, though some of those stand in earlier rows. */
const WITHOUT_TARGETS = ['strategies'];

const LAYERS = ROWS.flatMap((names, row) => names.map((name) => ({ name, row }))).sort(
  (a, b) => b.name.length - a.name.length,
);

function layerOf(file) {
  const path = `${relative(import.meta.dirname, file)
    .replaceAll(sep, '/')
    .replace(/\.[jt]s$/, '')}/`;
  const layer = LAYERS.find(({ name }) => path.startsWith(`${name}/`));
  // A destination that is missing above must not pass for the code that all of them share.
  return layer?.name === 'src/targets' && path.split('/').length > 4 ? undefined : layer;
}

export const layers = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const own = layerOf(context.filename);
    const check = (node) => {
      const source = node.source ?? node.argument?.literal;
      const path = source?.value ?? source?.quasis?.[0].value.cooked;
      if (!own || typeof path !== 'string' || !/^(\.|tidemark($|\/))/.test(path)) return;
      const other = path.startsWith('.') ? layerOf(resolve(dirname(context.filename), path)) : undefined;
      const isBarred = WITHOUT_TARGETS.includes(own.name) && other?.name.startsWith('src/targets');
      if (other === own || (other?.row < own.row && !isBarred)) return;
      const message = `${own.name} may not import from ${other?.name ?? path}. See eslint.layers.js.`;
      context.report({ node: source, message });
    };
    return {
      Program: (node) => own || context.report({ node, message: 'Give this folder a place in eslint.layers.js.' }),
      ImportDeclaration: check,
      ImportExpression: check,
      TSImportType: check,
      ExportNamedDeclaration: check,
      ExportAllDeclaration: check,
    };
  },
};
