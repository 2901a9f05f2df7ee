import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import envPaths from 'env-paths';
import { ROOT, run } from '../../support/package.js';

const PYSPARK = 'pyspark==4.1.1';
const JARS = ['io.delta:delta-spark_4.1_2.13:4.1.0', 'io.delta:delta-storage:4.1.0'];
const FOLDER = join(envPaths('tidemark', { suffix: '' }).cache, `${PYSPARK}+delta`);
