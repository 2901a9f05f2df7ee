/** A variable's name, as in a line of a `.env` file or of a shell. */
const ASSIGNMENT = /^(?:export\s+)?[\w.]+\s*=\s*(?=\W?mongodb)/i;
const QUOTED = /^["'`“‘<](.*)["'`”’>][;,]?$/s;
/** The words that Atlas and the manuals put where a login belongs. */
const LOGIN_PLACEHOLDER = /^[^/]*\/\/(?:[^@/]*:)?<(?:[a-z]+[_ -])*(?:db)?(password|user(?:name)?)(?:[_ -]here)?>[:@]/i;

/** A URI without what pasting brings along. */
export function tidyUri(pasted: string): string {
  return pasted
    .trim()
    .replace(QUOTED, '$1')
    .replace(ASSIGNMENT, '')
    .replace(QUOTED, '$1')
    .trim()
    .replace(/^mongodb(\+srv)?:/i, (scheme) => scheme.toLowerCase())
    .replace(/^([^/]*\/\/[^/?]*\/[^/?]+)\/+(?=\?|$)/, '$1');
}

/** What was left undone in a tidy URI, with the remedy. It quotes nothing, since any part may be a password. */
export function pastingFaultOf(uri: string): string | undefined {
  const placeholder = LOGIN_PLACEHOLDER.exec(uri)?.[1].toLowerCase();
  if (placeholder)
    return `still has a placeholder for the ${placeholder}. Put the real one in its place, without the < and >.`;
  if (/^(\$\{?\w+\}?|%\w+%)$/.test(uri)) return "is the name of a variable. Pass that variable's value.";
  if (/^[\w./-]+\s(.*[\s="'])?(mongodb(\+srv)?|postgres(ql)?):\/\//s.test(uri))
    return 'is a whole command. Pass only its connection string, without the program, the quotes and any flags.';
  if (/^["'`“‘]/.test(uri)) return 'starts with a quote that is not closed. Remove it.';
  if (/^[^/]*\/\/([^@/]*@)?[^@/?]*<[\w -]+>[^@]*$/.test(uri))
    return 'still has a placeholder for the host. Put the real one in its place, without the < and >.';
  return undefined;
}
