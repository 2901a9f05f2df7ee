import type { YAMLError } from 'yaml';
import { parseEditedJson, withoutComments, withoutFence } from '../src/support/json.js';
import { messageOf } from '../src/support/text.js';

const FENCE = /^[ \t]*(?:`{3,}|~{3,})[ \t]*\w*[ \t]*$/;

/** What starts a comment in other languages, and is part of the value in YAML. */
export const FOREIGN_COMMENT = /^\/\/(?:\s|$)|\s\/\/|(?:^|\s)\/\*\s/;
export const NO_COMMENT =
  '"//" and "/*" start no comment in YAML, and count as text. Start a comment with "#", or put a text in quotes.';

/** A space from a web page or a word processor, where YAML needs a plain one. */
export const ODD_SPACE = /(?:^ *-?|:)[\u00a0\u2000-\u200b\u202f\u3000]/;
export const NO_SPACE =
  'this line has a no-break or other special space, as in text from a web page. Type a plain space.';

/** Blanks a Markdown fence around the job, and the comments of a job in JSON. Every line keeps its number. */
export function withoutWrapping(text: string): string {
  const job = withoutFence(text);
  try {
    parseEditedJson(job);
    return withoutComments(job);
  } catch {
    return job;
  }
}

/** Why a text is no YAML, and where. The parser's own place is often lines away from a fence or a comment. */
export function explainFault(
  text: string,
  fault: YAMLError | undefined,
): { offset: number; cause: string } | undefined {
  const [from, to] = fault?.pos ?? [0, text.length];
  let offset = 0;
  for (const line of text.split('\n')) {
    if (FENCE.test(line))
      return {
        offset,
        cause: 'this is a Markdown fence. Keep only the job, without the fence and the text around it.',
      };
    const isNear = offset <= to && offset + line.length >= from;
    if (offset <= to && (isNear ? FOREIGN_COMMENT : /^\s*\/[/*]/).test(line)) return { offset, cause: NO_COMMENT };
    if (isNear && ODD_SPACE.test(line)) return { offset, cause: NO_SPACE };
    offset += line.length + 1;
  }
  return (
    fault && {
      offset: from,
      cause: `${yamlFault(fault)}. Correct the YAML: indent with plain spaces, and inside { } or [ ] put quotes around "\${NAME}".`,
    }
  );
}

/** The parser quotes what it stumbles over, which may be a password that starts with a sign of YAML's. */
function yamlFault(fault: YAMLError): string {
  if (fault.code === 'TAG_RESOLVE_FAILED') return 'a value that starts with "!" is read as a tag, so put it in quotes';
  if (fault.code === 'BAD_DQ_ESCAPE') return 'a backslash in double quotes starts an escape, so use single quotes';
  if (fault.code === 'RESOURCE_EXHAUSTION') return 'the file nests too deeply';
  return messageOf(fault).replace(/(?<=\w): .*/, '');
}
