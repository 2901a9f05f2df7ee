import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import tseslint from 'typescript-eslint';
import { layers, noCycles } from './eslint.layers.js';

// No rule here needs type information, which keeps a run to seconds.
export default defineConfig(
  globalIgnores(['dist', 'build']),
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    rules: {
      eqeqeq: ['error', 'smart'],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['{src,strategies,hwm-store,jobs,cli}/**'],
    plugins: { tidemark: { rules: { layers, 'no-cycles': noCycles } } },
    rules: {
      'tidemark/layers': 'error',
      'tidemark/no-cycles': 'error',
      'no-restricted-syntax': [
        'error',
        {
          selector: 'CallExpression[callee.property.name="warn"][arguments.length=1]',
          message: 'Give the warning a reason.',
        },
      ],
    },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
);
