/** Passes on an injected URI. There is none in a run of unit tests alone. */
export function sharedServer(uri: string | undefined): string {
  if (uri) return uri;
  throw new Error('No server was started for this file. Move the test to a file that is not named *.unit.test.ts.');
}
