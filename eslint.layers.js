// The direction of imports. docs/architecture.md says what each layer is for.
import { existsSync, readFileSync } from 'node:fs';
import { join, posix, relative, sep } from 'node:path';

/** A layer imports from those in earlier rows, and knows nothing of the others in its own. `*` is any destination. */
const ROWS = [
  ['src/support'],
  ['src/bson'],
  ['src/schema', 'src/mongodb', 'src/postgres'],
  ['src/codec', 'src/partition', 'src/block'],
  ['src/hwm', 'src/changes', 'src/json'],
  ['src/masks'],
  ['src/batch'],
  ['src/nested'],
  ['src/reader', 'src/arrow', 'src/targets', 'hwm-store'],
  ['src/targets/driver', 'src/targets/files/formats', 'src/targets/files/storage', 'src/targets/postgres/copy'],
  ['src/targets/*', 'strategies'],
  ['src/targets/lake'],
  ['src/targets/delta'],
  ['src/databases', 'src/bullmq', 'src/verify'],
  ['src/targets/*/connector', 'src/spark'],
  ['src/registry'],
  ['jobs'],
  ['index', 'arrow', 'bullmq', 'postgres'],
  ['cli'],
];

/** What reads the source and knows of marks. A destination gets plain batches from the write driver instead. */
const SOURCE_CODE = [
  'src/mongodb',
  'src/partition',
  'src/reader',
  'src/block',
  'src/changes',
  'src/hwm',
  'src/batch/data-frame',
  'src/batch/frame-changes',
  'src/batch/frame-source',
  'src/targets/driver',
  'src/targets/target',
];

/** The public classes that serve one destination alone. `MongoDB` is also the source. */
const DESTINATION_CLASSES = ['src/databases/postgres', 'src/databases/file-writer'];

/** A table in a lake is made of files. `lake` has what any format of such tables needs. */
const BUILDS_ON = { lake: ['files'], delta: ['files', 'lake'] };

const isIn = (module, ...folders) => folders.some((folder) => `${module}/`.startsWith(`${folder}/`));
/** The name of the destination's folder that holds a module, if one does. */
const destinationOf = (module) => /^src\/targets\/(?!driver\/)([^/]+)\//.exec(module)?.[1];

/** The imports that are forbidden though the rows would allow them, by the id of their message. */
const BANS = {
  sourceCode: (from, to) => destinationOf(from) && destinationOf(from) !== 'mongodb' && isIn(to, ...SOURCE_CODE),
  destination: (from, to) =>
    isIn(from, 'jobs', 'cli', 'src/verify') && (destinationOf(to) || isIn(to, ...DESTINATION_CLASSES)),
  otherDestination: (from, to) =>
    destinationOf(from) &&
    destinationOf(to) &&
    ![destinationOf(from), ...(BUILDS_ON[destinationOf(from)] ?? [])].includes(destinationOf(to)),
  layer: (from, to) => isIn(from, 'strategies') && isIn(to, 'src/targets'),
};

const LAYERS = ROWS.flatMap((names, row) => names.map((name) => ({ name, row }))).sort(
  (a, b) => b.name.length - a.name.length,
);

function layerOf(module) {
  const destination = destinationOf(module) ?? '*';
  return LAYERS.find(({ name }) => isIn(module, name.replace('*', destination)));
}

/** A module is named by its path in the checkout, without the extension. */
const moduleAt = (path) => path.replaceAll(sep, '/').replace(/\.[jt]s$/, '');
const moduleOf = (context) => moduleAt(relative(import.meta.dirname, context.filename));
const resolveImport = (importer, path) => moduleAt(posix.join(importer, '..', path));

/** Listeners that call `visit(path, node)` for each import of our own code, be it static, dynamic or of types. */
function onImports(visit) {
  const listener = (node) => {
    const source = node.source ?? node.argument?.literal;
    const path = source?.value ?? source?.quasis?.[0].value.cooked;
    if (typeof path === 'string' && /^(\.|tidemark($|\/))/.test(path)) visit(path, source);
  };
  const kinds = [
    'ImportDeclaration',
    'ImportExpression',
    'TSImportType',
    'ExportNamedDeclaration',
    'ExportAllDeclaration',
  ];
  return Object.fromEntries(kinds.map((kind) => [kind, listener]));
}

export const layers = {
  meta: {
    type: 'problem',
    schema: [],
    messages: {
      unplaced: 'Give this folder a place in eslint.layers.js.',
      layer: '{{layer}} may not import {{imported}}. See eslint.layers.js.',
      sourceCode:
        "A destination may not import {{imported}}, which is the source's code. Let the write driver pass it.",
      destination: '{{layer}} may not import {{imported}}, which belongs to one destination. Ask the registry.',
      otherDestination: '{{imported}} belongs to another destination. Move what both need to src/targets/.',
    },
  },
  create(context) {
    const module = moduleOf(context);
    const own = layerOf(module);
    if (!own) return { Program: (node) => context.report({ node, messageId: 'unplaced' }) };
    return onImports((path, node) => {
      const imported = path.startsWith('.') ? resolveImport(module, path) : path;
      const other = layerOf(imported);
      const ban = Object.keys(BANS).find((id) => BANS[id](module, imported));
      if (!ban && (other === own || other?.row < own.row)) return;
      context.report({ node, messageId: ban ?? 'layer', data: { layer: own.name, imported } });
    });
  },
};

function importsOf(module) {
  const file = join(import.meta.dirname, `${module}.ts`);
  const text = existsSync(file) ? readFileSync(file, 'utf8') : '';
  return [...text.matchAll(/\b(?:from |import ?\(?)'(\.[^']+)'/g)].map(([, path]) => resolveImport(module, path));
}

/** A chain of imports from `start` to `goal`. The rows rule out a cycle between layers, so only one layer is searched. */
function chainOf(start, goal, seen) {
  if (start === goal) return [goal];
  if (seen.has(start) || layerOf(start) !== layerOf(goal)) return undefined;
  seen.add(start);
  for (const next of importsOf(start)) {
    const rest = chainOf(next, goal, seen);
    if (rest) return [start, ...rest];
  }
  return undefined;
}

export const noCycles = {
  meta: {
    type: 'problem',
    schema: [],
    messages: { cycle: 'These imports form a cycle: {{chain}}. Move what they share to a file of its own.' },
  },
  create(context) {
    const module = moduleOf(context);
    const seen = new Set();
    return onImports((path, node) => {
      const chain = chainOf(resolveImport(module, path), module, seen);
      if (chain) context.report({ node, messageId: 'cycle', data: { chain: [module, ...chain].join(' > ') } });
    });
  },
};
