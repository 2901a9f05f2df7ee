// Writes a Parquet file, as under --jitless, and reports its path.
import { DataFrame, FileDFWriter, t } from 'tidemark';
import { input, report } from './parent.js';

Reflect.deleteProperty(globalThis, 'WebAssembly');
const { path, text } = input<{ path: string; text: string }>();
const frame = DataFrame.from([{ text }], t.struct({ text: t.string() }));
report((await new FileDFWriter({ path, format: 'parquet' }).run(frame)).files[0]);
